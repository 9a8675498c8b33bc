"""Grouping rows by sigma alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..utils.arrays import Array, Indices
from ..utils.blocks import BLOCK_ROWS, slices

# Sigmas that differ by less than this share are equal, but for rounding.
EQUAL_SIGMAS = 1e-9
# Larger tables treat sigmas within a narrow level as equal.
MAX_UNGROUPED_ROWS = 20_000
# Rows sorted at once. More of them means fewer pieces of each level.
_SORTED_ROWS = 16 * BLOCK_ROWS


def sigma_levels(sigma: Array, log_step: float) -> Indices:
    """Whole numbers from 0 that grow with sigma. Some may be unused."""
    levels = np.empty(len(sigma), dtype=np.intp)
    for block in slices(len(sigma)):
        levels[block] = np.rint(np.log(sigma[block].astype(np.float32)) / log_step)
    levels -= levels.min()
    return levels


def rows_by_level(sigma: Array, log_step: float) -> Iterator[Indices]:
    """Yield the positions of rows that share a level, a bounded number at a time."""
    for block in slices(len(sigma), _SORTED_ROWS):
        levels = sigma_levels(sigma[block], log_step)
        # NumPy sorts small integers in linear time.
        order = np.argsort(levels.astype(np.min_scalar_type(levels.max())), kind="stable")
        order += block.start
        for level in np.split(order, np.cumsum(np.bincount(levels))[:-1]):
            if len(level):
                yield from (level[part] for part in slices(len(level)))
