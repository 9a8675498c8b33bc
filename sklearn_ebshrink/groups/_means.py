"""The fitted rule for groups of raw rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.base.estimator import discarded_fits
from .._core.data.table import MIN_ROWS
from .._core.findings import deferred_warnings
from .._core.noise.groups import GroupMoments
from .._core.posteriors.methods import PosteriorMixin
from .._core.posteriors.part import ExactRule, Part
from .._core.posteriors.posterior import Posterior
from .._core.utils.arrays import Array, Indices
from .._core.utils.parameters import is_auto
from .._stored import Stored
from ..counts import AutoCountShrinker
from ..noise import StabilizedShrinker

# Under this normal score the groups may well be alike. A few replicates must show up to this much
# more before they decide the means of many single rows.
_LEAST_EVIDENCE, _LARGEST_HANDICAP = 1.0, 3.0


@dataclass(frozen=True, eq=False)
class GroupRule(PosteriorMixin, Stored):
    """It has the methods of a fitted shrinker, for a table of packed :class:`GroupMoments`.

    Numbers have a model of their `means`, and 0/1 outcomes one of their `counts`. With neither,
    the noise cannot be told from the signal, and the posterior is NaN.
    """

    means: StabilizedShrinker | None = None
    counts: AutoCountShrinker | None = None
    _predicts_posterior_mean = True

    @staticmethod
    def of(moments: GroupMoments, *, is_binary: bool, random_state: Any) -> GroupRule:
        if np.count_nonzero(moments.count) < MIN_ROWS or not moments.df.any():
            return GroupRule()
        with deferred_warnings():  # balanced designs vary less than their noise, harmlessly
            if is_binary:
                counts = AutoCountShrinker("binomial", random_state=random_state)
                return GroupRule(counts=counts.fit(moments.successes))
            if moments.squares.any():
                return GroupRule(means=StabilizedShrinker()._fit_groups(moments.summaries))
        return GroupRule()

    @property
    def _has_signs(self) -> bool:
        return False

    def _posterior(self, X: Array) -> Posterior:
        if self.means or self.counts:
            return self._ask("posterior", X)
        return Posterior([Part(ExactRule(), X)], np.full(len(X), -1))

    def _raw(self, X: Array) -> tuple[Array, Array]:
        return self._ask("_raw", X)

    def _losses(self, X: Array, upper_bound: bool = False) -> Array:
        """Minus the log-likelihood for 0/1 outcomes, and otherwise SURE."""
        return self._ask("_losses", X, upper_bound)

    def _ask(self, method: str, X: Array, *options: bool) -> Any:
        moments = GroupMoments.unpacked(X)
        columns = moments.successes if self.counts else moments.summaries
        return getattr(self.counts or self.means, method)(columns, *options)


@dataclass(frozen=True, eq=False)
class GroupMeans(Stored):
    """Each category's packed moments and its encoding, with the rule that links them."""

    moments: Array
    shrunk: Array
    rule: GroupRule


def shrink_groups(
    values: Array,
    group: Indices,
    n_groups: int,
    rule: GroupRule | None = None,
    *,
    is_binary: bool,
    random_state: Any,
    smooth: Any = "auto",
    with_rule: bool = True,
    weights: Array | None = None,
) -> GroupMeans:
    """Rows whose group is negative count only in the overall mean, which empty groups get.

    A given `rule` is used in place of one that is fitted to these rows.
    """
    overall, listed = np.average(values, weights=weights), group >= 0
    if not listed.all():
        values, group = values[listed], group[listed]
        weights = None if weights is None else weights[listed]
    moments = GroupMoments.of(values, group, n_groups, weights)
    means, is_learned = moments.mean, is_auto(smooth) and groups_differ(moments)
    if rule is None and (with_rule or is_learned):
        with discarded_fits():  # nobody sees the estimators inside it
            rule = GroupRule.of(moments, is_binary=is_binary, random_state=random_state)
    rule = rule or GroupRule()
    if not is_auto(smooth):
        means = means + (overall - means) * smooth / np.where(
            moments.count > 0, moments.count + smooth, 1
        )
    elif not is_learned:  # the feature would be noise
        means = np.full(
            n_groups, np.average(values, weights=weights) if moments.count.any() else overall
        )
    elif moments.squares.any() and (rule.means or rule.counts):
        means = rule.predict(moments.packed())
    elif moments.squares.any():  # too few groups for a prior, so each gets one row of the mean
        means = means + (overall - means) / (moments.count + 1)
    return GroupMeans(moments.packed(), np.where(moments.count > 0, means, overall), rule)


def groups_differ(moments: GroupMoments) -> bool:
    """By more than chance allows."""
    if not moments.df.any():
        return False
    handicap = np.sqrt(np.count_nonzero(moments.count) / moments.df.sum()) - 1
    evidence = moments.evidence_of_differences() - np.clip(handicap, 0, _LARGEST_HANDICAP)
    return bool(evidence > _LEAST_EVIDENCE)


def rule_from_folds(
    folds: Array, sample: Array, *, is_binary: bool, random_state: Any
) -> GroupRule:
    """Kept for programs that import it. `folds` has packed moments by fold and group."""
    parts, size = GroupMoments.unpacked(np.vstack(list(folds))), folds.shape[1]
    moments = parts.merged(np.tile(np.arange(size), len(folds)), size)
    return GroupRule.of(moments, is_binary=is_binary, random_state=random_state)
