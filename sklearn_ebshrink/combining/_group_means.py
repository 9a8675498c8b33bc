"""Shrinking the means of one column's categories, for numbers and for 0/1 outcomes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._core.base.shrinker import BaseShrinker
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_positions
from .._core.data.table import MIN_ROWS
from .._core.data.units import ANY_DEPENDENCE
from .._core.noise.groups import N_FOLDS, GroupMoments, GroupNoise, merge_folds
from .._core.tuning.folds import fold_labels
from .._core.tuning.leaderboard import penalty_for
from .._core.tuning.simplex import TIE_BREAK, minimize_on_simplex
from .._core.utils.arrays import Array, Indices
from .._core.utils.warn import deferred_warnings
from .._stored import Stored
from ..counts import AutoCountShrinker
from ..linear import FayHerriot
from ..priors import CLOSE
from ._group_rule import GroupRule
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
_SCORED_GROUPS = 5000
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
    """Each category's packed moments and its shrunk mean, with the rule that links them."""

    moments: Array
    shrunk: Array
    rule: GroupRule


def shrink_groups(
    values: Array, group: Indices, n_groups: int, *, is_binary: bool, random_state: Any
) -> GroupMeans:
    """Rows whose group is negative count only in the overall mean."""
    overall = values.mean()
    if group.min() < 0:
        values, group = values[group >= 0], group[group >= 0]
    moments = GroupMoments.of(values, group, n_groups)
    splits = _splits_of_rows(values, group, n_groups, random_state)
    rule = _fit_rule(moments, overall, values, splits, is_binary, random_state)
    return GroupMeans(moments.packed(), rule.predict(moments.packed()), rule)


def rule_from_folds(
    folds: Array, sample: Array, *, is_binary: bool, random_state: Any
) -> GroupRule:
    """For rows that were aggregated elsewhere, into packed moments for each fold and group."""
    moments = merge_folds(folds)
    overall = float(np.average(np.nan_to_num(moments.mean), weights=moments.count))
    if folds.shape[1] > _SCORED_GROUPS:
        folds = folds[:, spaced_positions(folds.shape[1], _SCORED_GROUPS)]
    splits = (
        (merge_folds(np.delete(folds, k, axis=0)), GroupMoments.unpacked(folds[k]))
        for k in _scored_folds(folds.shape[1])
    )
    return _fit_rule(moments, overall, sample, splits, is_binary, random_state)


def _fit_rule(
    moments: GroupMoments,
    overall: float,
    values: Array,
    splits: Iterable[tuple[GroupMoments, GroupMoments]],
    is_binary: bool,
    random_state: Any,
) -> GroupRule:
    share = _share_of_fit(moments, values - overall)
    rule = GroupRule(float(overall), share, bool(moments.squares.any()))
    if is_binary and np.count_nonzero(moments.count) >= MIN_ROWS and moments.df.any():
        with deferred_warnings():  # balanced designs vary less than binomial counts, harmlessly
            model = AutoCountShrinker("binomial", random_state=random_state).fit(moments.successes)
        return replace(rule, counts=model)
    if not _can_fit(moments):
        return rule
    weights = _weigh(splits, min(len(moments.count), _SCORED_GROUPS))
    used = np.flatnonzero(weights)
    fits = zip(weights[used], _fit(moments, used), strict=True)
    return replace(rule, members=tuple((float(weight), *fit) for weight, fit in fits))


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


def _fit(moments: GroupMoments, chosen: Iterable[int]) -> Iterator[tuple[BaseShrinker, GroupNoise]]:
    tables: dict[str, tuple[GroupNoise, Rows, dict[Any, Any]]] = {}
    for candidate, variance in map(_CANDIDATES.__getitem__, chosen):
        if variance not in tables:
            noise = GroupNoise.of(moments, variance)
            rows = Rows.plain(moments.mean, noise.sigma(moments))[moments.count > 0]
            tables[variance] = noise, in_standard_order(rows), {}
        noise, rows, shared = tables[variance]
        yield fit_copy(candidate, rows, ANY_DEPENDENCE, shared), noise


def _scored_folds(n_groups: int) -> range:
    return range(min(N_FOLDS, -(-_SCORED_GROUPS // n_groups)))


def _splits_of_rows(
    values: Array, group: Indices, n_groups: int, random_state: Any
) -> Iterator[tuple[GroupMoments, GroupMoments]]:
    if n_groups > _SCORED_GROUPS:
        position = np.full(n_groups, -1)
        position[spaced_positions(n_groups, _SCORED_GROUPS)] = np.arange(_SCORED_GROUPS)
        kept = np.flatnonzero(position[group] >= 0)
        values, group, n_groups = values[kept], position[group[kept]], _SCORED_GROUPS
    labels = fold_labels(len(values), N_FOLDS, check_random_state(random_state))
    for fold in _scored_folds(n_groups):
        train, test = (
            GroupMoments.of(values[part], group[part], n_groups)
            for part in (labels != fold, labels == fold)
        )
        yield train, test


def _weigh(splits: Iterable[tuple[GroupMoments, GroupMoments]], n_groups: int) -> Array:
    """The weights whose mean of the candidates best predicts held-out rows."""
    size = len(_CANDIDATES)
    products, gains = np.zeros((size, size)), np.zeros((size, n_groups))
    for train, test in splits:
        if not _can_fit(train):
            continue
        first, *others = (
            model._predict_means(Rows.plain(train.mean, noise.sigma(train)))
            for model, noise in _fit(train, range(size))
        )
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
