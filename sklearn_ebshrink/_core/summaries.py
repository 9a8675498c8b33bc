"""Robust summaries that set the scale of grids and fallbacks."""

from __future__ import annotations

import numpy as np

from .rows import Array, Indices, Mask, Rows

_NORMAL_MEDIAN_DEVIATION = 0.6744897501960817


def evenly_scattered(size: int) -> Array:
    """Multiples of the golden ratio, modulo one: they fill [0, 1) with no period."""
    return np.arange(size) * 0.6180339887498949 % 1


def spaced_positions(length: int, size: int) -> Indices:
    """Positions spread over a table, without falling in step with a pattern in it."""
    edges = np.arange(size + 1) * length // size
    return edges[:-1] + (evenly_scattered(size) * np.diff(edges)).astype(np.intp)


def spaced_sample(rows: Rows, size: int) -> Rows:
    return rows if len(rows) <= size else rows[spaced_positions(len(rows), size)]


def robust_sd(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / _NORMAL_MEDIAN_DEVIATION


def tempered_precision(rows: Rows) -> Array:
    """Weights that discount only the rows whose noise exceeds the spread of the data."""
    total_sd = np.hypot(rows.sigma, robust_sd(spaced_sample(rows, 10_000).x))
    return (total_sd.min() / total_sd) ** 2


def is_inlier(rows: Rows) -> Mask:
    """All but the gross outliers: rows over 8 robust standard deviations from the median."""
    sample = spaced_sample(rows, 10_000).x
    return (rows.x - np.median(sample)) ** 2 <= 8**2 * (rows.sigma**2 + robust_sd(sample) ** 2)


def typical_mean(rows: Rows) -> float:
    rows = spaced_sample(rows, 200_000)
    return float(np.average(rows.x, weights=tempered_precision(rows) * is_inlier(rows)))
