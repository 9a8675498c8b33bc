"""Shrinking the means of one column's categories, for numbers and for 0/1 outcomes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._core.base.posterior import count_components, posterior_in_user_units
from .._core.base.shrinker import BaseShrinker
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_positions
from .._core.data.table import MIN_ROWS
from .._core.data.units import ANY_DEPENDENCE
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.groups import GroupMoments
from .._core.tuning.folds import fold_labels
from .._core.tuning.leaderboard import penalty_for
from .._core.tuning.simplex import TIE_BREAK, minimize_on_simplex
from .._core.utils.arrays import Array, Indices
from .._core.utils.blocks import matrix_slices
from .._core.utils.warn import deferred_warnings
from .._stored import Stored
from ..counts import AutoCountShrinker
from ..linear import FayHerriot
from ..priors import CLOSE
from ._inner import fit_copy

# Each candidate's prior and its variance within groups, from the simplest. With a pooled variance,
# a curve in sigma is a curve in the group's size. The first has no guard against outliers, since
# among raw values those are more often noise.
_CANDIDATES = (
    (FayHerriot(), "pooled"),
    (CLOSE("normal"), "pooled"),
    (CLOSE("normal", curves=False), "moderated"),
    (CLOSE(smoothing=0.4, widen_rare=True), "pooled"),
)
# Each fold of the rows is held out in turn, until this many groups have been scored.
_N_FOLDS, _SCORED_GROUPS = 5, 5000
_SE_PENALTY = 0.5
# Lesser weights change little, and each candidate in use has to be fitted.
_LEAST_WEIGHT = 0.03
# Under the first normal score the categories may well be alike, and all get the overall mean. From
# the second on, the fit stands.
_EVIDENCE_RAMP, _LARGEST_HANDICAP = (0.5, 1.5), 3.0
# Cochran's rule for when a mean is about normal, and enough rows to measure the skew for it.
_LEAST_NORMAL_ROWS, _ROWS_PER_SQUARED_SKEW, _SKEW_ROWS = 10, 25, 100_000


@dataclass(frozen=True, eq=False)
class GroupMeans(Stored):
    """Each category's shrunk mean, with the estimators behind it and the tables that they read."""

    size: Indices
    raw: Array
    shrunk: Array
    members: tuple[tuple[float, Any, Array], ...] = ()

    def uncertainty(self, coverage: float) -> tuple[Array, Array, Array]:
        """The standard deviation and the ends of the interval. NaN if not known."""
        std, low, high = self._of_members(coverage)
        # Weak evidence pulls the estimate to the overall mean, which then cannot be ruled out.
        return std, np.minimum(low, self.shrunk), np.maximum(high, self.shrunk)

    def _of_members(self, coverage: float) -> Array:
        if not self.members:
            return np.full((3, len(self.size)), np.nan)
        if isinstance((first := self.members[0])[1], AutoCountShrinker):
            _, model, X = first
            distinct, position = np.unique(X, axis=0, return_inverse=True)
            columns = (
                model.predict(distinct, return_std=True)[1],
                *model.predict_interval(distinct, coverage).T,
            )
            return np.array(columns)[:, position.ravel()]
        n_components = sum(count_components(model.rule_) for _, model, _ in self.members)
        parts = (self._posterior(block) for block in matrix_slices(len(self.size), n_components))
        return np.hstack([[np.sqrt(p.variance()), *p.interval(coverage).T] for p in parts])

    def _posterior(self, block: slice) -> RowMixtures:
        parts = [
            posterior_in_user_units(model.rule_, Rows.plain(*X[block].T), for_signs=False)
            for _, model, X in self.members
        ]
        return RowMixtures.blend(parts, [weight for weight, _, _ in self.members])


def shrink_groups(
    values: Array, group: Indices, n_groups: int, *, is_binary: bool, random_state: Any
) -> GroupMeans:
    """Rows whose group is negative count only in the overall mean."""
    overall = values.mean()
    if group.min() < 0:
        values, group = values[group >= 0], group[group >= 0]
    moments = GroupMoments.of(values, group, n_groups)
    seen = moments.count > 0
    members: tuple[tuple[float, Any, Array], ...] = ()
    # Where no category holds two different values, nothing shows any noise. Where there are too
    # few to learn a prior from, each gets one row of the overall mean.
    shrunk = moments.mean + moments.squares.any() * (overall - moments.mean) / (moments.count + 1)
    if is_binary and seen.sum() >= MIN_ROWS and moments.df.any():
        X = np.column_stack([np.bincount(group, values, n_groups), moments.count])
        with deferred_warnings():  # balanced designs vary less than binomial counts, harmlessly
            model = AutoCountShrinker("binomial", random_state=random_state).fit(X)
        members = ((1.0, model, X),)
        if moments.squares.any():
            shrunk = model.predict(X)
    elif _can_fit(moments):
        weights = _weigh(values, group, n_groups, check_random_state(random_state))
        used = np.flatnonzero(weights)
        members = tuple(
            (float(w), *fit) for w, fit in zip(weights[used], _fit(moments, used), strict=True)
        )
        shrunk = np.sum([weight * _predict(model, X) for weight, model, X in members], axis=0)
    share = _share_of_fit(moments, values - overall)
    shrunk = np.where(seen, overall + share * (shrunk - overall), overall)
    return GroupMeans(moments.count, moments.mean, shrunk, members)


def _share_of_fit(moments: GroupMoments, centered: Array) -> float:
    """Zero if the categories may well be alike, and one if they clearly differ."""
    if not (moments.df.any() and centered.any()):
        return 0.0
    standard = centered[:: -(-len(centered) // _SKEW_ROWS)] / centered.std()
    least_size = max(_LEAST_NORMAL_ROWS, _ROWS_PER_SQUARED_SKEW * np.mean(standard**3) ** 2)
    # A few replicates must show more before they decide the encodings of many single rows.
    handicap = np.clip(
        np.sqrt(np.count_nonzero(moments.count) / moments.df.sum()) - 1, 0, _LARGEST_HANDICAP
    )
    return float(
        np.interp(moments.evidence_of_differences(least_size) - handicap, _EVIDENCE_RAMP, [0, 1])
    )


def _can_fit(moments: GroupMoments) -> bool:
    return bool(np.count_nonzero(moments.count) >= MIN_ROWS and moments.squares.any())


def _fit(moments: GroupMoments, chosen: Iterable[int]) -> Iterator[tuple[BaseShrinker, Array]]:
    """Each chosen candidate, fitted, with its table."""
    tables: dict[str, tuple[Array, Rows, dict[Any, Any]]] = {}
    for candidate, variance in map(_CANDIDATES.__getitem__, chosen):
        if variance not in tables:
            X = np.column_stack([moments.mean, moments.sigma(variance)])
            tables[variance] = X, in_standard_order(Rows.plain(*X[moments.count > 0].T)), {}
        X, rows, shared = tables[variance]
        yield fit_copy(candidate, rows, ANY_DEPENDENCE, shared), X


def _predict(model: BaseShrinker, X: Array) -> Array:
    return model._predict_means(Rows.plain(*X.T))


def _weigh(values: Array, group: Indices, n_groups: int, random: np.random.RandomState) -> Array:
    """The weights whose mean of the candidates best predicts held-out rows."""
    if n_groups > _SCORED_GROUPS:
        position = np.full(n_groups, -1)
        position[spaced_positions(n_groups, _SCORED_GROUPS)] = np.arange(_SCORED_GROUPS)
        kept = np.flatnonzero(position[group] >= 0)
        values, group, n_groups = values[kept], position[group[kept]], _SCORED_GROUPS
    size, labels = len(_CANDIDATES), fold_labels(len(values), _N_FOLDS, random)
    products, gains = np.zeros((size, size)), np.zeros((size, n_groups))
    for fold in range(min(_N_FOLDS, -(-_SCORED_GROUPS // n_groups))):
        train, test = (
            GroupMoments.of(values[part], group[part], n_groups)
            for part in (labels != fold, labels == fold)
        )
        if not _can_fit(train):
            continue
        first, *others = (_predict(*fit) for fit in _fit(train, range(size)))
        # The loss of a weighted mean, less the first candidate's, is quadratic in the weights.
        differences = np.array([first, *others]) - first
        products += (differences * test.count) @ differences.T
        gains += 2 * differences * test.count * np.nan_to_num(test.mean - first)
    if not products.any():
        return np.eye(size)[0]
    errors = np.sqrt(n_groups) * gains.std(axis=1)
    linear = penalty_for(_SE_PENALTY, n_groups) * errors - gains.sum(axis=1)
    weights = minimize_on_simplex(
        products / products.max(), linear / products.max() + TIE_BREAK * np.arange(size)
    )
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum()
