"""Samples of a table that depend on no seed of the user's."""

from __future__ import annotations

import numpy as np

from ..utils.arrays import Array, Indices
from ..utils.blocks import matrix_slices
from .rows import Rows

_GOLDEN_FRACTION = (5**0.5 - 1) / 2
# Enough rows for a median or a robust spread that is good to about 1%.
SUMMARY_ROWS = 10_000
# A sample keeps about this many rows of a rare category, or all that it has.
_ROWS_PER_CATEGORY = 200


def evenly_scattered(size: int) -> Array:
    """Multiples of the golden ratio, modulo one: they fill [0, 1) with no period."""
    return np.arange(size) * _GOLDEN_FRACTION % 1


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
