"""Robust summaries that set the scale of grids and fallbacks."""

from __future__ import annotations

import numpy as np

from .rows import Array, Rows

_NORMAL_MEDIAN_DEVIATION = 0.6744897501960817


def evenly_scattered(size: int) -> Array:
    """Multiples of the golden ratio, modulo one: they fill [0, 1) with no period."""
    return np.arange(size) * 0.6180339887498949 % 1


def spaced_sample(rows: Rows, size: int) -> Rows:
    """At most `size` rows, spread over the table without falling in step with a pattern in it."""
    if len(rows) <= size:
        return rows
    edges = np.arange(size + 1) * len(rows) // size
    return rows[edges[:-1] + (evenly_scattered(size) * np.diff(edges)).astype(np.intp)]


def robust_sd(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / _NORMAL_MEDIAN_DEVIATION


def typical_mean(rows: Rows) -> float:
    """The mean of `x`, with less weight on rows whose noise exceeds the spread of the data."""
    weights = 1 / (rows.sigma**2 + robust_sd(spaced_sample(rows, 10_000).x) ** 2)
    return float(weights @ rows.x / weights.sum())
