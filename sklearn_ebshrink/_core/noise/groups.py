"""The means of groups of raw values, and their standard errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, ndtri

from ..utils.arrays import Array, Indices
from .variance_prior import fit_variance_prior

# On top of Bonferroni's factor, so that the second test seldom adds a false alarm.
_SINGLE_GROUP_CAUTION = 10


@dataclass(frozen=True, eq=False)
class GroupMoments:
    count: Indices
    mean: Array  # NaN for an empty group
    squares: Array  # about the mean

    @staticmethod
    def of(values: Array, group: Indices, n_groups: int) -> GroupMoments:
        count = np.bincount(group, minlength=n_groups)
        # Measuring from a value of the group makes the squares of equal values exactly zero.
        anchor = np.full(n_groups, np.nan)
        anchor[group] = values
        offsets = values - anchor[group]
        mean_offset = np.bincount(group, offsets, n_groups) / np.maximum(count, 1)
        squares = np.bincount(group, (offsets - mean_offset[group]) ** 2, n_groups).astype(float)
        return GroupMoments(count, anchor + mean_offset, squares)

    @property
    def df(self) -> Indices:
        return np.maximum(self.count - 1, 0)

    def sigma(self, variance: str) -> Array:
        """From the "sample", "pooled" or "moderated" variance. Infinite for an empty group."""
        df = self.df.astype(float)
        noise: Array = self.squares / np.maximum(df, 1)
        if variance == "moderated":
            # Groups of one value say nothing of the prior, and get its scale.
            replicated, no_covariates = df > 0, np.empty((len(df), 0))
            prior = fit_variance_prior(noise[replicated], df[replicated], no_covariates[replicated])
            noise = prior.moderate(noise, df, no_covariates)
        elif variance == "pooled":
            noise = self.squares.sum() / df.sum()
        return np.where(self.count > 0, np.sqrt(noise / np.maximum(self.count, 1)), np.inf)

    def evidence_of_differences(self, least_size: float) -> float:
        """A normal score: of the analysis of variance, or of the farthest group of `least_size`."""
        seen = self.count > 0
        count, mean, df = self.count[seen], self.mean[seen], self.df.sum()
        if df == 0 or np.ptp(mean) == 0:
            return 0.0
        if not self.squares.any():
            # Replicates may agree by chance, or be copies, so each counts as a coin toss at most.
            shares = np.bincount(np.unique(mean, return_inverse=True)[1], count) / count.sum()
            return float(-ndtri(max(shares @ shares, 0.5) ** df))
        ratios = count * (mean - np.average(mean, weights=count)) ** 2 / (self.squares.sum() / df)
        overall = fdtrc(len(count) - 1, df, ratios.sum() / (len(count) - 1))
        # A few groups that stand out are lost among thousands that do not.
        large = ratios[count >= least_size]
        single = _SINGLE_GROUP_CAUTION * len(large) * fdtrc(1, df, large.max()) if len(large) else 1
        return float(-ndtri(min(overall, single)))
