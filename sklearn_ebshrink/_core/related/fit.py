"""The fitted effects of covariates and relations, and the centre that they give each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import poisson

from ..._stored import Stored
from ..data.sampling import SUMMARY_ROWS, spaced_positions
from ..noise.stated import critical_value
from ..regression.least_squares import Basis
from ..utils.arrays import Array, matrix_slices
from .model import Problem, Renew, Variances, fit_variances, posterior_errors
from .relations import Positions, Relation

# Against values of about one, a prior this wide is flat.
_FLAT_VARIANCE = 1e6
# These many draws give the standard error of a new row's centre to about 9%.
_KEPT_DRAWS = 64
# If some row lies further from its centre than chance would put one in this share of tables, all
# rows count only up to this many standard deviations. That takes up to this many fits.
_FALSE_ALARMS, _RESIDUAL_LIMIT, _MAX_FITS = 0.01, 3.0, 4
# Tails are heavy if clearly more than this share of the rows lie beyond this many standard
# deviations. That is four times the normal share, since real noise is not quite normal.
_FAR_SHARE, _FAR = 2e-3, 3.5


@dataclass(frozen=True, eq=False)
class Effects(Stored):
    """The first block holds the intercept and the covariates, and each relation's follow."""

    basis: Basis
    relations: tuple[Relation, ...]
    variances: Array  # of each block, and last of the rows' own parts
    means: Array
    sds: Array
    draws: Array  # of the effects less their means

    def design(self, at: Positions, covariates: Array) -> tuple[sparse.csr_array, Array]:
        """Each row's weights on the effects, and the variance of those that no fitted row had."""
        designs, unseen = _designs(self.basis, self.relations, at, covariates)
        return sparse.hstack(designs, format="csr"), self.variances[:-1] @ unseen

    def centers(self, at: Positions, covariates: Array) -> Array:
        """The mean and the variance for each row, as if it were a new one."""
        design, unseen = self.design(at, covariates)
        return np.column_stack([design @ self.means, self.error_variance(design) + unseen])

    def error_variance(self, design: sparse.csr_array) -> Array:
        blocks = matrix_slices(design.shape[0], self.draws.shape[1] // 8)
        return np.concatenate([((design[b] @ self.draws) ** 2).mean(axis=1) for b in blocks])

    def by_relation(self) -> dict[Any, tuple[float, slice]]:
        """Each one's variance, and where its effects lie."""
        counts = np.cumsum([1, *(len(each.blocks) for each in self.relations)])
        sizes = [self.basis.size, *(len(b.keys) for each in self.relations for b in each.blocks)]
        starts = np.cumsum([0, *sizes])
        return {
            relation.name: (float(self.variances[a:b].sum()), slice(starts[a], starts[b]))
            for relation, (a, b) in zip(self.relations, pairwise(counts), strict=True)
        }

    def spreads(self, design: sparse.csr_array) -> dict[Any, float]:
        """The variance that each relation gives these rows.

        A field's own variance would count waves so long that they move all rows alike.
        """
        spreads, places = {}, self.by_relation()
        design = design[spaced_positions(design.shape[0], min(design.shape[0], SUMMARY_ROWS))]
        for relation in self.relations:
            variance, place = places[relation.name]
            if relation.axes:
                part = design[:, place]
                variance = (part @ self.means[place]).var()
                variance += (part @ self.draws[place]).var(axis=0).mean()
            spreads[relation.name] = float(variance)
        return spreads

    def in_units(self, origin: float, scale: float) -> Effects:
        means = scale * self.means
        means[0] += origin
        # Extreme units would leave the range of single precision.
        draws = (scale * self.draws.astype(float)).astype(
            np.float32 if 1e-15 < scale < 1e15 else float
        )
        return replace(
            self,
            variances=scale**2 * self.variances,
            means=means,
            sds=scale * self.sds,
            draws=draws,
        )


class Fit:
    """A model of some rows, whose `x` should be of the order of one."""

    def __init__(
        self,
        relations: Sequence[Relation],
        at: Positions,
        covariates: Array,
        basis: Basis | None = None,
    ) -> None:
        self.relations, self.basis = tuple(relations), basis or Basis.of(covariates)
        designs = _designs(self.basis, relations, at, covariates)[0]
        self.design = sparse.hstack(designs, format="csr")
        self.block = np.repeat(np.arange(len(designs)), [each.shape[1] for each in designs])
        self.parameters: Array | None = None

    def with_last(self, n_kept: int, at: Positions, covariates: Array) -> Fit:
        """The model of its last relations alone. They have one parameter each, and start there."""
        fit = Fit(self.relations[len(self.relations) - n_kept :], at, covariates, self.basis)
        if self.parameters is not None:
            fit.parameters = np.append(self.parameters[-1 - n_kept : -1], 0)
        return fit

    def solve(self, problem: Problem, renew: Renew | None = None) -> tuple[Problem, Effects, Array]:
        """Also return each row's odds of its leverage, and the draws in full as `all_draws`."""
        first = -np.log(2 * (len(self.relations) + 1))
        priors = [*(each.prior(first) for each in self.relations), ([np.log(0.5)], [0])]
        edges = np.cumsum([len(mean) for mean, _ in priors])[:-1]

        def logs(parameters: Array) -> Array:
            *parts, own = np.split(parameters, edges)
            blocks = map(Relation.log_variances, self.relations, parts)
            return np.concatenate([[np.log(_FLAT_VARIANCE)], *blocks, own])

        variances = Variances(logs, *map(np.concatenate, zip(*priors, strict=True)))
        start = variances.mean if self.parameters is None else self.parameters
        problem, self.parameters, values, means = fit_variances(problem, variances, start, renew)
        self.all_draws, odds = posterior_errors(problem, values)
        sds, kept = (
            np.sqrt((self.all_draws**2).mean(axis=1), dtype=float),
            self.all_draws[:, :_KEPT_DRAWS],
        )
        return problem, Effects(self.basis, self.relations, values, means, sds, kept.copy()), odds

    def leaving_out(
        self, x: Array, noise: Array, renew: Renew | None = None, *, robust: bool
    ) -> LeftOut:
        """Each row's centre from the other rows. If `robust`, outliers count less in those."""
        limit, added = critical_value(_FALSE_ALARMS / len(x)), np.zeros(len(x))
        for _ in range(_MAX_FITS):
            problem, effects, odds = self.solve(
                Problem(self.design, self.block, x, noise + added), renew
            )
            own = problem.noise + effects.variances[-1]
            # A residual is what is left of the one from the other rows, after the row's own pull.
            residuals, variance = (problem.x - self.design @ effects.means) * (1 + odds), own * odds
            if not robust or np.all(residuals**2 < limit**2 * (own + variance)):
                break
            # The row's own variance grows by the excess. Where the centre is the vaguer of the two,
            # as at the end of a series, a far row is rather news, and still counts.
            excess = residuals**2 / _RESIDUAL_LIMIT**2 / (own - added + variance) - 1
            added = (own - added) * np.maximum(excess, 0)
        total = own + variance
        log_density = -np.sum(residuals**2 / total + np.log(total)) / 2
        n_far = np.sum(residuals**2 > _FAR**2 * (total - added))
        is_heavy = poisson.sf(n_far - 1, _FAR_SHARE * len(x)) < _FALSE_ALARMS
        centers = np.column_stack([problem.x - residuals, variance])
        return LeftOut(problem, effects, centers, log_density, bool(is_heavy))


@dataclass(frozen=True, eq=False)
class LeftOut:
    problem: Problem
    effects: Effects
    centers: Array  # the mean and the variance for each row
    log_density: float  # of the rows about those
    has_heavy_tails: bool


def _designs(
    basis: Basis, relations: Sequence[Relation], at: Positions, covariates: Array
) -> tuple[list[sparse.csr_array], Array]:
    fixed = sparse.csr_array(basis(covariates)), np.zeros(len(covariates))
    designs, unseen = zip(
        fixed, *(pair for each in relations for pair in each.designs(at)), strict=True
    )
    return list(designs), np.array(unseen)
