"""The means that groups would have had if their rows had been average.

A mixed model of the raw rows has an effect for each group, a slope for each number that varies
within groups, and an effect for each level of each such label. It needs only the sums over cells:
the rows that share a group and all those labels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._core.mixed.shared import SharedPosterior
from .._core.noise.groups import GroupMoments
from .._core.regression.least_squares import Basis
from .._core.related.fit import fit_mixed_model
from .._core.related.formula import Formula, suits_exact_solve
from .._core.related.model import MixedModel, ModelRows, WorkingRows
from .._core.related.positions import Positions
from .._core.related.relations import Groups
from .._core.related.reml import Residuals
from .._core.related.solved import GroupEffects, Solved
from .._core.utils.arrays import Array, Indices, matrix_slices
from .._stored import Stored

# A group keeps this share of its information, whatever luck the draws had.
_LEAST_KEPT = 0.01
# The noise keeps this share of the values' variance, where the effects explain them exactly.
_LEAST_NOISE = 1e-8
# An expected share is held this far inside 0 and 1, relative to the overall one.
_LEAST_RATIO = 0.05


@dataclass(frozen=True, eq=False)
class Scatter:
    """For each cell: its rows, the means of the value and the numbers, and their cross-products."""

    count: Array
    means: Array
    products: Array | None = None  # about the means; None for single rows

    def merged(self, cell: Indices, n_cells: int) -> Scatter:
        total = sparse.csr_array(
            (np.ones(len(cell)), (cell, np.arange(len(cell)))), (n_cells, len(cell))
        )
        count, width = total @ self.count, self.means.shape[1]
        means = total @ (self.count[:, None] * self.means) / np.maximum(count, 1)[:, None]
        gaps, products = (self.means - means[cell]).T, np.empty((n_cells, width, width))
        for i, j in np.ndindex(width, width):
            within = 0 if self.products is None else self.products[:, i, j]
            products[:, i, j] = total @ (self.count * gaps[i] * gaps[j] + within)
        return Scatter(count, means, products)


@dataclass(frozen=True, eq=False)
class Adjustment(Stored):
    """The shared effects are the intercept, the slopes in `basis`, and then each rater's levels."""

    basis: Basis
    raters: tuple[GroupEffects, ...]
    rater_variances: Array  # one for each column of labels
    group_variance: float
    within: float  # the variance of a row's noise
    shared: SharedPosterior
    average: Array  # the design of the average row, without its group
    is_binary: bool
    mean: float
    inflation: float = 1.0  # the noise's variance, over what the fitted effects leave of it

    @staticmethod
    def of(
        cells: Scatter, labels: Indices, group: Indices, n_groups: int, is_binary: bool
    ) -> tuple[Adjustment, GroupMoments]:
        """Fit the model. Also return the groups' adjusted moments, in which no row counts twice."""
        whole = cells.merged(0 * group, 1)
        origin, n_rows = float(whole.means[0, 0]), float(whole.count[0])
        # Of all rows: in a balanced design, the cells' means do not vary.
        covariance = _products(whole)[0] / n_rows
        basis = Basis.of_moments(
            whole.means[0, 1:], covariance[1:, 1:], np.sqrt(np.diag(covariance)[1:])
        )
        at = _positions(cells, np.column_stack([labels, group]))
        solved, model = _solved(cells, at, basis, origin, float(covariance[0, 0]))
        raters = [each for each in model.formula.sparse if isinstance(each, Groups)]
        rater_variances = np.zeros(labels.shape[1])
        rater_variances[[each.column for each in raters]] = [model.variance_of[r] for r in raters]
        effects = tuple(solved.effects[each] for each in raters)
        design, intercept = _design(basis, effects, at), np.arange(len(solved.shared.means)) == 0
        adjustment = Adjustment(
            basis,
            effects,
            rater_variances,
            float(model.variance_of[model.formula.local[0]]),
            float(model.own[0] / model.rows.own_share[0]),
            replace(solved.shared, means=solved.shared.means + origin * intercept),
            cells.count @ design / n_rows,
            is_binary,
            origin,
        )
        moments, error = adjustment._subtracted(cells, design, group, n_groups)
        adjustment = replace(adjustment, inflation=_inflation(moments, adjustment.within))
        # The other effects have taken up some of each group's own. So what its rows say is its
        # posterior, less the normal prior. They keep this share of their precision.
        precision, prior = moments.count / adjustment.within, adjustment.group_variance
        pull = precision * error / (1 + precision * prior)
        kept = np.maximum(1 - pull, _LEAST_KEPT)
        center = adjustment.average @ adjustment.shared.means
        means = center + (moments.mean - center) / kept
        return adjustment, adjustment._resized(
            cells, group, moments, means, kept / (1 + precision * prior * (1 - kept))
        )

    def moments(
        self, cells: Scatter, labels: Indices, group: Indices, n_groups: int
    ) -> GroupMoments:
        """Return the adjusted moments of groups that the fit has not seen."""
        design = _design(self.basis, self.raters, _positions(cells, labels))
        moments, error = self._subtracted(cells, design, group, n_groups)
        for rater in self.raters:
            # Rows with one new label share its effect.
            label, variance = labels[:, rater.column], self.rater_variances[rater.column]
            is_new = ~np.isin(label, rater.levels)
            pairs = cells.count[is_new], (group[is_new], label[is_new] + 1)
            sizes = sparse.csr_array(pairs, (n_groups, label.max(initial=0) + 2))
            error += variance * (sizes**2).sum(axis=1) / np.maximum(moments.count, 1) ** 2
        share = 1 / (1 + moments.count * error / self.within)
        return self._resized(cells, group, moments, moments.mean, share)

    def slopes(self) -> tuple[Array, Array]:
        """Return each number's slope and its standard error. A constant has NaN."""
        rotation, place = self.basis.rotation, slice(1, self.basis.size)
        known = np.where(rotation.any(axis=1), 1, np.nan)
        errors = np.linalg.norm(rotation @ self.shared.root[place], axis=1)
        return known * (rotation @ self.shared.means[place]), known * errors

    def _subtracted(
        self, cells: Scatter, design: sparse.csr_array, group: Indices, n_groups: int
    ) -> tuple[GroupMoments, Array]:
        """Return the moments of the values less the fitted effects, and the variance of those."""
        means, root = self.shared.means, self.shared.root
        slopes = np.append(1, -self.basis.plane(means[: self.basis.size]).coef)
        values = cells.means[:, 0] - design @ means + self.average @ means
        squares = np.maximum(_products(cells) @ slopes @ slopes, 0)
        moments = GroupMoments(cells.count, values, squares).merged(group, n_groups)
        shares = cells.count / moments.count[group], (group, np.arange(len(group)))
        by_group, common = (
            sparse.csr_array(shares, (n_groups, len(group))) @ design,
            self.average @ root,
        )
        errors = (
            by_group[block] @ root - common for block in matrix_slices(n_groups, root.shape[1])
        )
        variance = np.concatenate([np.sum(each**2, axis=1) for each in errors])
        return moments, variance * (moments.count > 0)

    def _resized(
        self, cells: Scatter, group: Indices, moments: GroupMoments, mean: Array, share: Array
    ) -> GroupMoments:
        """Moments with these means, that carry only a share of their rows' information."""
        count = moments.count * share
        if not self.is_binary:
            variance = moments.variance * self.inflation
            return GroupMoments(count, mean, variance * np.maximum(count - 1, 0))
        # The odds of the outcome, over those that the group's rows lead one to expect.
        raw = np.bincount(group, cells.count * cells.means[:, 0], len(count)) / np.maximum(
            moments.count, 1
        )
        limits = _LEAST_RATIO * self.mean, 1 - _LEAST_RATIO * (1 - self.mean)
        expected = np.clip(self.mean + raw - np.nan_to_num(mean), *limits)
        won, lost = raw * (1 - expected) / (1 - self.mean), (1 - raw) * expected / self.mean
        count, mean = count * (won + lost), np.where(count > 0, won / (won + lost), np.nan)
        return GroupMoments(count, mean, np.nan_to_num(count * mean * (1 - mean)))


def _inflation(moments: GroupMoments, within: float) -> float:
    return float(within * moments.df.sum() / (moments.squares.sum() or 1))


def _products(cells: Scatter) -> Array:
    return cast(Array, cells.products)


def _positions(cells: Scatter, labels: Indices) -> Positions:
    return Positions.of(labels, np.empty((len(labels), 0)), cells.means[:, 1:])


def _design(basis: Basis, raters: Sequence[GroupEffects], at: Positions) -> sparse.csr_array:
    """Return each cell's weights on the shared effects."""
    designs = [Groups(None, each.column, each.levels).design(at, np.empty(0))[0] for each in raters]
    return sparse.hstack([sparse.csr_array(basis(at.covariates)), *designs], format="csr")


def _solved(
    cells: Scatter, at: Positions, basis: Basis, origin: float, variance: float
) -> tuple[Solved, MixedModel]:
    """Fit the mixed model to the cells' means and to their pooled cross-products.

    Each cell is a row. What the numbers vary within cells tells of their slopes too: a root of the
    pooled cross-products gives one more row for each slope, with no intercept and no label.
    The last column of the labels holds the groups. Also return the model that fitted the variances.
    """
    *raters, groups = (Groups.of(None, at, column) for column in range(at.labels.shape[1]))
    raters = [each for each in raters if len(each.levels) > 1]
    n_effects, n_slopes = basis.size + sum(len(each.levels) for each in raters), basis.size - 1
    is_exact = suits_exact_solve(len(at), n_effects) or not raters
    unchanged = Basis(np.zeros(n_slopes), np.eye(n_slopes))
    formula = Formula(unchanged, None, (groups,), (), tuple(raters), None, is_exact)

    to_basis = block_diag(variance**-0.5, basis.rotation)[:, ::-1]  # the value comes last
    values, vectors = np.linalg.eigh(to_basis.T @ _products(cells).sum(axis=0) @ to_basis)
    root = np.linalg.qr(np.sqrt(np.maximum(values, 0))[:, np.newaxis] * vectors.T)[1]
    no_labels = np.full((n_slopes, at.labels.shape[1]), -1)
    within = replace(
        at[np.zeros(n_slopes, np.intp)], labels=no_labels, covariates=root[:-1, :-1][:, ::-1]
    )
    between = replace(at, covariates=basis(at.covariates)[:, 1:])
    rows = replace(
        ModelRows.of(formula, between.followed_by(within), formula.start()),
        own_share=np.append(1 / cells.count, np.ones(n_slopes)),
        has_intercept=np.arange(len(at) + n_slopes) < len(at),
    )
    x = np.append(cells.means[:, 0] - origin, np.sqrt(variance) * root[:-1, -1])
    squares = variance * (root[-1, -1] ** 2 + _LEAST_NOISE * cells.count.sum())
    residuals = Residuals(float(cells.count.sum() - len(x)), float(squares))
    solved, fit = fit_mixed_model(rows, WorkingRows(x, 0 * x, 0 * x), variance, None, residuals)
    return solved, fit.scores.model
