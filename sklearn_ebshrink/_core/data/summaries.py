"""Robust summaries that set the scale of grids and fallbacks."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..utils.arrays import Array, Mask
from .rows import Rows
from .sampling import spaced_sample

# Normal data never reach this many standard deviations, and heavy tails seldom do.
_OUTLIER_SDS = 8
# A mean of this many rows has an error far below any one row's noise.
_MEAN_ROWS = 200_000


def robust_sd(values: Array) -> float:
    # SciPy's median_abs_deviation spends a millisecond on its arguments: a fifth of a small fit.
    return float(np.median(np.abs(values - np.median(values))) / ndtri(0.75))


def tempered_precision(rows: Rows) -> Array:
    """Weights that discount only the rows whose noise exceeds the spread of the data."""
    total_sd = np.hypot(rows.sigma, robust_sd(spaced_sample(rows).x))
    return (total_sd.min() / total_sd) ** 2


def is_inlier(rows: Rows) -> Mask:
    """All but the gross outliers, judged by their robust distance from the median."""
    sample = spaced_sample(rows).x
    variance = rows.sigma**2 + robust_sd(sample) ** 2
    return (rows.x - np.median(sample)) ** 2 <= _OUTLIER_SDS**2 * variance


def typical_mean(rows: Rows) -> float:
    rows = spaced_sample(rows, _MEAN_ROWS)
    return float(np.average(rows.x, weights=tempered_precision(rows) * is_inlier(rows)))
