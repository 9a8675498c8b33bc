"""Samples of a table that need no random numbers."""

from __future__ import annotations

import numpy as np

from ..utils.arrays import Array, Indices
from .rows import Rows

_GOLDEN_FRACTION = (5**0.5 - 1) / 2
# Enough rows for a median or a robust spread that is good to about 1%.
SUMMARY_ROWS = 10_000


def evenly_scattered(size: int) -> Array:
    """Multiples of the golden ratio, modulo one: they fill [0, 1) with no period."""
    return np.arange(size) * _GOLDEN_FRACTION % 1


def spaced_positions(length: int, size: int) -> Indices:
    """Positions spread over a table, without falling in step with a pattern in it."""
    # One position in each of `size` equal stretches.
    edges = np.arange(size + 1) * length // size
    return edges[:-1] + (evenly_scattered(size) * np.diff(edges)).astype(np.intp)


def spaced_sample(rows: Rows, size: int | None = None) -> Rows:
    size = size or SUMMARY_ROWS
    return rows if len(rows) <= size else rows[spaced_positions(len(rows), size)]
