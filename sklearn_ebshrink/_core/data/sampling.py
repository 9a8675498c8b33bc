"""Samples of a table that depend on no seed of the user's, and robust summaries of them."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..utils.arrays import Array, Indices, Mask, matrix_slices
from .rows import Rows

# Sigmas that differ by less than this share are equal, but for rounding.
EQUAL_SIGMAS = 1e-9
_GOLDEN_FRACTION = (5**0.5 - 1) / 2
# Enough rows for a median or a robust spread that is good to about 1%.
SUMMARY_ROWS = 10_000
# A sample keeps about this many rows of a rare category, or all that it has.
_ROWS_PER_CATEGORY = 200
# Normal data never reach this many standard deviations, and heavy tails seldom do.
_OUTLIER_SDS = 8
# A mean of this many rows has an error far below any one row's noise.
_MEAN_ROWS = 200_000
# A row whose sigma is this many times the spread of `x` is shrunk at least 90% of the way.
_NOISE_CEILING = 3
# So many quantiles give the mean and spread of a smooth curve over a table to a few percent.
_N_QUANTILES = 32


def evenly_scattered(size: int) -> Array:
    """Multiples of the golden ratio, modulo one: they fill [0, 1) with no period."""
    multiples = np.arange(size) * _GOLDEN_FRACTION
    return multiples - np.floor(multiples)


def spaced_positions(length: int, size: int) -> Indices:
    """Positions spread over a table, without falling in step with a pattern in it."""
    # One position in each of `size` stretches. If the longer ones came at regular intervals,
    # they would fall in step with a pattern themselves.
    lengths = np.full(size, length // size)
    if n_longer := length % size:
        lengths[np.random.RandomState(0).permutation(size)[:n_longer]] += 1
    return np.cumsum(lengths) - lengths + (evenly_scattered(size) * lengths).astype(np.intp)


def spaced_sample(rows: Rows, size: int | None = None) -> Rows:
    size = size or SUMMARY_ROWS
    return rows if len(rows) <= size else rows[spaced_positions(len(rows), size)]


def covering_positions(rows: Rows, size: int) -> Indices:
    """Spaced positions, and those of the few rows that a rare category's column rests on."""
    chosen = np.zeros(len(rows), dtype=bool)
    chosen[spaced_positions(len(rows), size)] = True
    if n_columns := rows.covariates.shape[1]:
        mean = rows.covariates.mean(axis=0)
        parts = [rows.covariates[block] for block in matrix_slices(len(rows), n_columns)]
        total = np.sum([((part - mean) ** 2).sum(axis=0) for part in parts], axis=0)
        total[total == 0] = np.inf
        # A row's largest share of a column's sum of squares: 1 / k in a category of k rows.
        share = np.concatenate([((part - mean) ** 2 / total).max(axis=1) for part in parts])
        chance = min(_ROWS_PER_CATEGORY, size / n_columns) * share
        rare = np.flatnonzero(chance > size / len(rows))
        chosen[rare[evenly_scattered(len(rare)) < chance[rare]]] = True
    return np.flatnonzero(chosen)


def covering_sample(rows: Rows, size: int) -> Rows:
    return rows if len(rows) <= size else rows[covering_positions(rows, size)]


def robust_sd(values: Array) -> float:
    # SciPy's median_abs_deviation spends a millisecond on its arguments: a fifth of a small fit.
    return float(np.median(np.abs(values - np.median(values))) / ndtri(0.75))


def even_quantiles(values: Array) -> Array:
    """A few values, each of which stands for an equal share of all."""
    return np.quantile(values, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)


def tempered_precision(rows: Rows) -> Array:
    """Weights that discount only the rows whose noise exceeds the spread of the data."""
    total_sd = np.hypot(rows.sigma, robust_sd(spaced_sample(rows).x))
    return (total_sd.min() / total_sd) ** 2


def is_inlier(rows: Rows) -> Mask:
    """All but the gross outliers, judged by their robust distance from the median."""
    sample = spaced_sample(rows).x
    variance = rows.sigma**2 + robust_sd(sample) ** 2
    return (rows.x - np.median(sample)) ** 2 <= _OUTLIER_SDS**2 * variance


def noise_ceiling(rows: Rows) -> float:
    """The sigma beyond which a row should count for no more."""
    sample = spaced_sample(rows)
    return float(_NOISE_CEILING * np.hypot(robust_sd(sample.x), np.median(sample.sigma)))


def typical_mean(rows: Rows) -> float:
    """That of the true values. Rows count alike, unless their noise is far above the usual."""
    rows = spaced_sample(rows, _MEAN_ROWS)
    weights = np.minimum(noise_ceiling(rows) / rows.sigma, 1) ** 2
    return float(np.average(rows.x, weights=weights * is_inlier(rows)))
