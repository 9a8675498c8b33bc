"""The fitted mixed model, and the centres that it gives to fitted rows and to new ones."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from ..._stored import Stored
from ..data.rows import Centers
from ..mixed.path import correlation
from ..mixed.shared import SharedPosterior
from ..utils.arrays import Array, Indices, slices
from .chunks import settled_in_chunks
from .formula import Formula
from .large import sampled_rows, settled
from .memory import in_order
from .model import MixedModel, ModelRows, Variances, WorkingRows
from .observations import Observations
from .positions import Positions, by_level
from .relations import Field, Groups, Relation, SeriesPath, Slopes
from .reml import Residuals, VarianceFit, fit_variances
from .reweighting import Reweighting
from .scores import Scores
from .solved import GroupEffects, Solved, centers_of

OWN = "(own)"
# Gauss and Hermite's three points and their weights, over which an unknown size is averaged.
_SIZE_NODES, _SIZE_WEIGHTS = np.sqrt(3) * np.array([0, -1, 1]), np.array([4, 1, 1]) / 6
# New places are taken this many at a time, since each has a weight on every fitted one.
_KRIGED_ROWS = 2000
# A path's variance over the table is measured at this many times.
_N_TIMES = 200
# In place of the coarser label of a level that no fitted row has. A missing label is -1.
_NOT_FITTED = -2


@dataclass(frozen=True, eq=False)
class MixedFit(Stored):
    """It keeps the fitted rows, since the local terms are solved anew for each new row's block."""

    formula: Formula
    origin: float
    variances: Variances
    shared: SharedPosterior
    at: Positions
    working: WorkingRows
    # The posterior mean of each log variance's exponential, over its value at the mode.
    inflation: Array
    spreads: dict[Hashable, float]  # the variance that each named relation gives the rows
    effects: tuple[GroupEffects, ...]
    # How much too high a fitted row's log density is on average, since it helped fit the variances.
    optimism: float

    @classmethod
    def of(
        cls, formula: Formula, at: Positions, observations: Observations, freedom: float
    ) -> tuple[Self, Centers]:
        """Also return each row's centre from the others. `freedom` is that of `Reweighting`."""
        if formula.is_exact:
            return cls._in_given_order(formula, at, observations, freedom)
        # Random draws go to the rows in turn, and must not depend on the order of the table.
        numbers = np.column_stack([*observations.start(), at.coordinates, at.covariates])
        order = in_order(at.labels, numbers)
        fitted, centers = cls._in_given_order(formula, at[order], observations[order], freedom)
        return fitted, centers[np.argsort(order)]

    @classmethod
    def _in_given_order(
        cls, formula: Formula, at: Positions, observations: Observations, freedom: float
    ) -> tuple[Self, Centers]:
        (origin, unit), (x, noise) = observations.origin_and_variance(), observations.start()
        rows, working = (
            ModelRows.of(formula, at, formula.start()),
            WorkingRows(x - origin, noise, 0 * x),
        )
        solved, fit = fit_mixed_model(
            rows, working, unit, Reweighting(observations, origin, freedom)
        )
        model, directions = fit.scores.model, _directions_of_doubt(fit)
        is_small = len(model.rows) == len(rows) and formula.is_exact
        centers = _averaged(solved.centers, model, directions) if is_small else solved.centers
        fitted = cls(
            formula,
            origin,
            _for_new_rows(solved.variances, rows),
            solved.shared,
            at,
            solved.working,
            np.exp(np.sum(directions[formula.variance_positions] ** 2, axis=1) / 2),
            _spreads(fit.scores),
            tuple(solved.effects.values()),
            fit.n_free_parameters / len(model.rows),
        )
        return fitted, replace(centers, mean=origin + centers.mean)

    @property
    def own_variance(self) -> float:
        """That of a row whose spread is one."""
        position = self.formula.variance_positions[-1]
        return float(self.variances.unit * np.exp(self.variances.parameters[position]))

    def centers(self, at: Positions) -> Centers:
        """Return the centres of new rows. One without a size may have any that its unit has."""
        at = self._nested(at)
        sizes, is_unknown = self.formula.sizes, np.isnan(at.size)
        if sizes is None:
            return self._centers_at(at)
        everything, blank = at[~is_unknown], at[is_unknown]
        if not len(blank):
            return self._centers_at(sizes.placed(at, self.at))
        size, sd = sizes.guess(blank, self.at)
        for node in _SIZE_NODES:
            everything = everything.followed_by(replace(blank, size=size + node * sd))
        found, n_known = (
            self._centers_at(sizes.placed(everything, self.at)).packed(),
            len(at) - len(blank),
        )
        mean, variance, spread = found[n_known:].T.reshape(3, len(_SIZE_NODES), -1)
        variance = _SIZE_WEIGHTS @ (variance + (mean - mean[0]) ** 2)
        result = np.empty((len(at), 3))
        result[~is_unknown] = found[:n_known]
        result[is_unknown] = np.column_stack(
            [mean[0], variance, np.sqrt(_SIZE_WEIGHTS @ spread**2)]
        )
        return Centers(*result.T)

    def _nested(self, at: Positions) -> Positions:
        """Return new rows with labels that nest as the fitted ones do.

        A known level supplies a coarser label that is missing. Under another coarser label than it
        was fitted with, it is a new level, as a class of the same name in another school would be.
        """
        labels = at.labels.copy()
        columns = [each.column for each in self.formula.local if isinstance(each, Groups)]
        parents = []
        for fine, coarse in pairwise(columns):
            # The last entry is that of the label -1.
            parent = np.full(self.at.labels[:, fine].max() + 2, _NOT_FITTED)
            parent[self.at.labels[:, fine]], parent[-1] = self.at.labels[:, coarse], _NOT_FITTED
            parent = parent[np.minimum(labels[:, fine], len(parent) - 1)]
            is_open = (parent != _NOT_FITTED) & (np.minimum(parent, labels[:, coarse]) < 0)
            labels[is_open, coarse] = parent[is_open]
            parents.append((fine, coarse, parent))
        for fine, coarse, parent in reversed(parents):
            labels[parent != labels[:, coarse], fine] = -1
        return replace(at, labels=labels)

    def _centers_at(self, at: Positions) -> Centers:
        has_field = any(
            isinstance(each, Field) and len(each.axes) > 1 for each in self.formula.sparse
        )
        blocks = slices(len(at), _KRIGED_ROWS if has_field else max(len(at), 1))
        return Centers(*np.vstack([self._predicted(at[block]).packed() for block in blocks]).T)

    def _predicted(self, at: Positions) -> Centers:
        """Solve the blocks of the new rows again, with those rows at a weight of zero."""
        relatives, parameters = self._relatives(at), self.variances.parameters
        rows = ModelRows.of(self.formula, self.at[relatives].followed_by(at), parameters)
        blank = [0.0, np.inf, 0.0]
        columns = zip(vars(self.working[relatives]).values(), blank, strict=True)
        working = WorkingRows(*(np.append(old, np.full(len(at), new)) for old, new in columns))
        model = MixedModel(rows, self.variances, working)
        centers = centers_of(Scores(model, model.local(), self.shared))[len(relatives) :]
        variance = centers.variance + self._doubt_of_new_levels(model, at)
        return Centers(self.origin + centers.mean, variance, centers.spread)

    def _relatives(self, at: Positions) -> Indices:
        """Return the fitted rows that are in a block with any of these."""
        columns = [each.column for each in self.formula.local]
        is_related = np.full(len(self.at), bool(self.formula.path) and not columns)
        for column in columns:
            fitted = self.at.label(column)
            wanted = np.append(at.label(column), fitted[is_related])
            is_related |= np.isin(fitted, wanted[wanted >= 0])
        return np.flatnonzero(is_related)

    def _doubt_of_new_levels(self, model: MixedModel, at: Positions) -> Array:
        """Return what the error of its relation's variance adds to the variance of a new level."""
        total = np.zeros(len(at))
        for relation, inflation in zip(self.formula.relations, self.inflation, strict=False):
            if isinstance(relation, Groups):
                is_new = ~np.isin(at.label(relation.column), relation.levels)
                total += is_new * (inflation - 1) * model.variance_of[relation]
        return total * model.outer_scale[len(model.rows) - len(at) :] ** 2


def fit_mixed_model(
    rows: ModelRows,
    working: WorkingRows,
    unit: float,
    reweighting: Reweighting | None,
    residuals: Residuals | None = None,
) -> tuple[Solved, VarianceFit]:
    """Return the solution for all rows, and the fit of the variances, which may be on a sample.

    `unit` is a rough variance of the rows.
    """
    start, is_exact = Variances.start(rows.formula, unit), rows.formula.is_exact
    if (sample := sampled_rows(rows, working.x)) is None:
        fit = fit_variances(MixedModel(rows, start, working), reweighting, residuals)
        if is_exact:
            return Solved.of(fit.scores), fit
        working = fit.scores.model.working
    else:
        model = MixedModel(rows[sample], start, working[sample])
        fit = fit_variances(model, reweighting and reweighting[sample], residuals)
    if is_exact:
        return settled_in_chunks(rows, working, reweighting, fit), fit
    model = MixedModel(rows, fit.scores.model.variances, working)
    return settled(model, reweighting, fit.scores.solution.shared, fit.dispersion), fit


def _directions_of_doubt(fit: VarianceFit) -> Array:
    """Return a column of parameter changes for each variance: a root of their covariance.

    A log variance near zero has a long tail only toward zero, where nothing changes. So each is
    taken to be known to within one at least.
    """
    logs, information = fit.scores.formula.variance_positions, fit.information.copy()
    information[logs, logs] += 1
    covariance = np.linalg.inv(information)
    values, vectors = np.linalg.eigh(covariance[np.ix_(logs, logs)])
    return (
        covariance[:, logs]
        @ (vectors / np.sqrt(np.maximum(values, np.finfo(float).eps)))
        @ vectors.T
    )


def _averaged(centers: Centers, model: MixedModel, directions: Array) -> Centers:
    """Add the variances' error to the centres', by a step to each side in each direction.

    This is the second-order term of Kass and Steffey (1989), "Approximate Bayesian inference in
    conditionally independent hierarchical models".
    """
    factor, added = np.ones(len(centers.mean)), np.zeros(len(centers.mean))
    for direction in directions.T:
        above, below = (
            centers_of(Scores.of(model.with_parameters(model.variances.parameters + step)))
            for step in (direction, -direction)
        )
        added += ((above.mean - below.mean) / 2) ** 2
        factor *= (above.variance + below.variance) / 2 / centers.variance
    return replace(centers, variance=factor * centers.variance + added)


def _for_new_rows(variances: Variances, rows: ModelRows) -> Variances:
    """Return the variances with a new unit's factor, and without those of missing labels."""
    formula, excess = rows.formula, list(variances.excess)
    for relation in formula.local:
        index = formula.relations.index(relation)
        excess[index] = excess[index][: rows.at.label(relation.column).max() + 1]
    if not len(variances.factors):
        return replace(variances, excess=tuple(excess))
    is_present = np.bincount(rows.units) > 0
    # After a fit on a sample, the last units may have no factor yet.
    factors = by_level(variances.factors, np.arange(len(is_present)), 1.0)
    usual = float(factors[is_present].mean())
    factors = np.where(is_present, factors, usual)[: rows.at.label(formula.unit).max() + 1]
    return replace(variances, excess=tuple(excess), factors=factors, usual_factor=usual)


def _spreads(scores: Scores) -> dict[Hashable, float]:
    """Return the variance that each named relation gives the rows, and last their own."""
    model, spreads = scores.model, dict[Hashable, float]()
    for relation in model.formula.relations:
        if relation.name is not None:
            is_inner = relation not in model.formula.shared and not isinstance(relation, Groups)
            scale = model.inner_scale if is_inner else model.outer_scale
            variance = model.variance_of[relation] * np.mean(scale**2)
            spreads[relation.name] = float(variance * _share_within_table(scores, relation))
    return spreads | {OWN: float(model.own.mean())}


def _share_within_table(scores: Scores, relation: Relation) -> float:
    """Return the share of a relation's variance that is not in waves which move all rows alike."""
    model, shared = scores.model, scores.solution.shared
    if isinstance(relation, Slopes) and relation.column is None:  # one effect, which the rows show
        place = model.columns_of[relation]
        squares = np.sum(shared.means[place] ** 2) + np.sum(shared.root[place] ** 2)
        return float(squares / model.variance_of[relation])
    if isinstance(relation, SeriesPath) and relation.column is None:
        times = np.nanquantile(
            model.rows.at.coordinates[:, 0] / relation.step, np.linspace(0, 1, _N_TIMES)
        )
        return (
            1
            - correlation(np.abs(np.subtract.outer(times, times)), model.shape_of[relation]).mean()
        )
    if isinstance(relation, Groups) or relation not in model.formula.sparse:
        return 1.0
    means = model.rows.design.transposed_times(np.full(len(model.rows), 1 / len(model.rows)))
    means, covariance = means[model.columns_of[relation]], model.covariances[relation]
    common = means**2 @ covariance if covariance.ndim == 1 else means @ covariance @ means
    return float(1 - common / model.variance_of[relation])
