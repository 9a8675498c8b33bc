"""Robust summaries that set the scale of grids and fallbacks."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..utils.arrays import Array, Mask
from .levels import EQUAL_SIGMAS
from .rows import Rows, select
from .sampling import spaced_sample

# Normal data never reach this many standard deviations, and heavy tails seldom do.
_OUTLIER_SDS = 8
# A mean of this many rows has an error far below any one row's noise.
_MEAN_ROWS = 200_000
# A mean of the noisiest rows needs this many, and differs if by this many standard errors.
_LEAST_NOISY_ROWS, _CLEAR_DIFFERENCE = 20, 3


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


def mean_of_noisiest(rows: Rows) -> float:
    """The mean of the largest set of noisiest rows that no smaller such set contradicts."""
    rows = spaced_sample(rows, _MEAN_ROWS)
    descending, smaller = np.sort(rows.sigma)[::-1], list[tuple[float, float]]()
    n_halvings = max(int(np.log2(len(rows) / _LEAST_NOISY_ROWS)), 0)
    for least in np.unique(descending[(len(rows) - 1) >> np.arange(n_halvings + 1)])[::-1]:
        part = select(rows, rows.sigma >= least * (1 - EQUAL_SIGMAS))
        weights = tempered_precision(part) * is_inlier(part)
        weights /= weights.sum()
        mean = float(weights @ part.x)
        if any(abs(mean - other) > _CLEAR_DIFFERENCE * error for other, error in smaller):
            break
        spread = np.maximum(np.abs(part.x - mean), part.sigma)
        smaller.append((mean, float(np.linalg.norm(weights * spread))))
    return smaller[-1][0]
