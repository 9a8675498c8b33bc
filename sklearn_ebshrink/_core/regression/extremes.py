"""Covariate values that lie far from all others, such as 9999 for "missing"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array, Mask

# A value is far if the gap before it exceeds this share of the range of the rest, and this many
# times any gap among them. New rows may lie as far outside the range before they are doubted.
_GAP_OVER_RANGE, _GAP_OVER_GAPS = 0.5, 2
# More rows than this share, at one end of a column, are a part of the table in their own right.
_MAX_FAR_SHARE = 0.1
# Beyond the range, the effect of a covariate may be wrong by this many times its own size.
_DOUBT = 2


@dataclass(frozen=True, eq=False)
class CovariateRange(Stored):
    """The values of each covariate that a regression is known to hold for."""

    low: Array
    high: Array

    @staticmethod
    def of(kept: Array, left_out: Array) -> CovariateRange:
        low, high = kept.min(axis=0), kept.max(axis=0)
        margin = _GAP_OVER_RANGE * (high - low)
        # There is no margin on a side where rows were seen not to follow the regression.
        below, above = (left_out < low - margin).any(axis=0), (left_out > high + margin).any(axis=0)
        return CovariateRange(low - margin * ~below, high + margin * ~above)

    def added_variance(self, covariates: Array, coef: Array, coef_covariance: Array) -> Array:
        """How wrong each row's location may be because it is extrapolated."""
        variance = np.zeros(len(covariates))
        if (outside := ((covariates < self.low) | (covariates > self.high)).any(axis=1)).any():
            excess = covariates[outside] - np.clip(covariates[outside], self.low, self.high)
            squares = _DOUBT**2 * coef**2 + np.diag(coef_covariance)
            variance[outside] = excess**2 @ squares
        return variance


def far_groups(covariates: Array) -> list[tuple[int, Mask]]:
    """Each column that has far values at one end, with the rows that hold them."""
    groups = []
    n_far = int(_MAX_FAR_SHARE * len(covariates))
    for column, values in enumerate(covariates.T if n_far else []):
        ordered = np.sort(values)
        if (least := _least_far_value(ordered, n_far)) is not None:
            groups.append((column, values >= least))
        if (least := _least_far_value(-ordered[::-1], n_far)) is not None:
            groups.append((column, values <= -least))
    return groups


def _least_far_value(ordered: Array, n_far: int) -> float | None:
    """Look among the last `n_far` values. The first ones may be far too, and do not count."""
    start = ordered[n_far]
    gaps, spans = np.diff(ordered[-n_far - 1 :]), ordered[-n_far - 1 : -1] - start
    # A span of zero is the common value of a rare category's column.
    for index in np.flatnonzero((gaps > _GAP_OVER_RANGE * spans) & (spans > 0)):
        place = len(ordered) - n_far + index
        if gaps[index] > _GAP_OVER_GAPS * np.diff(ordered[n_far:place]).max():
            return float(ordered[place])
    return None
