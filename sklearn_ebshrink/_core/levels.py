"""Grouping rows by sigma alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .blocks import BLOCK_ROWS, slices
from .rows import Array, Indices

# Larger tables treat sigmas within a narrow level as equal.
MAX_UNGROUPED_ROWS = 20_000


def sigma_levels(sigma: Array, log_step: float) -> Indices:
    """Whole numbers from 0 that grow with sigma. Some may be unused."""
    levels = np.empty(len(sigma), dtype=np.intp)
    for block in slices(len(sigma)):
        levels[block] = np.rint(np.log(sigma[block].astype(np.float32)) / log_step)
    levels -= levels.min()
    return levels


def rows_by_level(sigma: Array, log_step: float) -> Iterator[Indices]:
    """Yield the positions of rows that share a level, a bounded number at a time."""
    for block in slices(len(sigma), 16 * BLOCK_ROWS):
        levels = sigma_levels(sigma[block], log_step)
        order = np.argsort(levels.astype(np.min_scalar_type(levels.max())), kind="stable")
        order += block.start
        for level in np.split(order, np.cumsum(np.bincount(levels))[:-1]):
            if len(level):
                yield from (level[part] for part in slices(len(level)))
