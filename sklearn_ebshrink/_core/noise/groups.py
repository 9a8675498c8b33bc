"""The means of groups of raw values, and their standard errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, ndtri

from ..._stored import Stored
from ..data.rows import Rows
from ..utils.arrays import Array, Indices
from .variance_prior import VariancePrior, fit_variance_prior

# On top of Bonferroni's factor, so that the second test seldom adds a false alarm.
_SINGLE_GROUP_CAUTION = 10
# The mean of fewer values is too far from normal to be judged in its tail.
_LEAST_NORMAL_ROWS = 10
# Sums of weights miss a whole number by less than this share.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class GroupMoments:
    count: np.ndarray  # whole, unless it is an exposure or an effective size
    mean: Array  # NaN for an empty group
    squares: Array  # about the mean

    @staticmethod
    def of(
        values: Array, group: Indices, n_groups: int, weights: Array | None = None
    ) -> GroupMoments:
        """A value with a weight counts that many times."""
        if weights is not None:
            return GroupMoments(weights, values, np.zeros(len(values))).merged(group, n_groups)
        count = np.bincount(group, minlength=n_groups)
        # Measuring from a value of the group makes the squares of equal values exactly zero.
        anchor = np.full(n_groups, np.nan)
        anchor[group] = values
        offsets = values - anchor[group]
        mean_offset = np.bincount(group, offsets, n_groups) / np.maximum(count, 1)
        squares = np.bincount(group, (offsets - mean_offset[group]) ** 2, n_groups).astype(float)
        return GroupMoments(count, anchor + mean_offset, squares)

    @staticmethod
    def unpacked(X: Array) -> GroupMoments:
        return GroupMoments(_whole_if_all_are(X[:, 0]), X[:, 1], X[:, 2])

    @staticmethod
    def of_summaries(mean: Array, sigma: Array, size: Array) -> GroupMoments:
        """A group whose sigma is infinite is empty."""
        sigma, size = np.where(sigma < np.inf, [sigma, size], 0)
        return GroupMoments(size, mean, sigma**2 * size * np.maximum(size - 1, 0))

    def packed(self) -> Array:
        return np.column_stack([self.count, self.mean, self.squares])

    def merged(self, group: Indices, n_groups: int) -> GroupMoments:
        """The moments of unions of these groups."""
        seen = self.count > 0
        size, mean, group = self.count[seen], self.mean[seen], group[seen]
        count, anchor = np.bincount(group, size, n_groups), np.full(n_groups, np.nan)
        anchor[group] = mean
        offsets = mean - anchor[group]
        mean_offset = np.bincount(group, size * offsets, n_groups) / np.where(count > 0, count, 1)
        squares = self.squares[seen] + size * (offsets - mean_offset[group]) ** 2
        return GroupMoments(
            _whole_if_all_are(count),
            anchor + mean_offset,
            np.bincount(group, squares, n_groups).astype(float),
        )

    def effective(self, mean_weight: Array) -> GroupMoments:
        """Return the same means and variances at Kish's effective sizes, ``sum(w)**2 / sum(w**2)``.

        `mean_weight` is ``sum(w**2) / sum(w)``, for each group's survey weights ``w``.
        """
        share = np.divide(1, mean_weight, out=np.zeros(len(self.mean)), where=self.count > 0)
        count = snapped(share * self.count)
        return GroupMoments(count, self.mean, share * self.squares * (count > 1))

    @property
    def successes(self) -> Array:
        """The successes and trials of 0/1 outcomes."""
        return np.column_stack(
            [snapped(np.nan_to_num(self.mean).clip(0, 1) * self.count), self.count]
        )

    @property
    def summaries(self) -> Array:
        """The mean, its standard error and the size."""
        return np.column_stack([self.mean, self.sigma("sample"), self.count])

    @property
    def variance(self) -> Array:
        return self.squares / np.where(self.df > 0, self.df, 1)

    @property
    def df(self) -> np.ndarray:
        return np.maximum(self.count - 1, 0)

    def sigma(self, variance: str) -> Array:
        """From the "sample", "pooled" or "moderated" variance. Infinite for an empty group."""
        if variance == "sample":
            return _errors_of_means(self.variance, self.count)
        return GroupNoise.of(self, variance).sigma(self)

    def evidence_of_differences(self) -> float:
        """A normal score: of the analysis of variance, or of the farthest large group."""
        seen = self.count > 0
        count, mean, df = self.count[seen], self.mean[seen], self.df.sum()
        if df == 0 or np.ptp(mean) == 0:
            return 0.0
        if not self.squares.any():
            # Replicates may agree by chance, or be copies, so each counts as a coin toss at most.
            shares = np.bincount(np.unique(mean, return_inverse=True)[1], count) / count.sum()
            return float(-ndtri(max(shares @ shares, 0.5) ** df))
        squares = count * (mean - np.average(mean, weights=count)) ** 2
        pooled = self.squares.sum() / df
        overall = fdtrc(len(count) - 1, df, squares.sum() / pooled / (len(count) - 1))
        # A few groups that stand out are lost among thousands that do not. One that owes its mean
        # to a wild value has a large variance of its own.
        large = (squares / np.maximum(pooled, self.variance[seen]))[count >= _LEAST_NORMAL_ROWS]
        single = _SINGLE_GROUP_CAUTION * len(large) * fdtrc(1, df, large.max()) if len(large) else 1
        return float(-ndtri(min(overall, single)))


@dataclass(frozen=True, eq=False)
class GroupNoise(Stored):
    """The variance within groups: one for all, or a prior that moderates each group's own."""

    within: float | VariancePrior

    @staticmethod
    def of(moments: GroupMoments, variance: str) -> GroupNoise:
        if variance == "pooled":
            return GroupNoise(float(moments.squares.sum() / moments.df.sum()))
        # Groups of one value say nothing of the prior, and get its scale.
        replicated = moments.df >= 1
        df = moments.df[replicated].astype(float)
        return GroupNoise(
            fit_variance_prior(moments.variance[replicated], df, np.empty((len(df), 0)))
        )

    def sigma(self, moments: GroupMoments) -> Array:
        if isinstance(self.within, float):
            return _errors_of_means(self.within, moments.count)
        df = moments.df.astype(float)
        moderated = self.within.moderate(moments.variance, df, np.empty((len(df), 0)))
        return _errors_of_means(moderated, moments.count)

    def rows(self, moments: GroupMoments) -> Rows:
        return Rows.plain(moments.mean, self.sigma(moments))


def _errors_of_means(variance: Array | float, count: np.ndarray) -> Array:
    return np.where(count > 0, np.sqrt(variance / np.where(count > 0, count, 1)), np.inf)


def snapped(values: Array) -> Array:
    """Whole numbers where only rounding error keeps them from it."""
    return np.where(np.abs(values - np.rint(values)) <= _ROUNDING * values, np.rint(values), values)


def _whole_if_all_are(counts: np.ndarray) -> np.ndarray:
    return counts if (counts % 1).any() or counts.sum() > 2**53 else counts.astype(np.intp)
