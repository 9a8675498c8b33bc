"""Folds that follow from a row's values, so that it finds its fold again in any later batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.data.hashing import mixed_into
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_sample
from .._core.utils.arrays import Indices
from .._core.utils.blocks import slices
from .._stored import Stored

# Enough rows to see whether the hashed columns repeat.
_SAMPLE_ROWS = 100_000
# The columns tell the rows apart if at least this share of the hashes differ.
_DISTINCT_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class HashedFolds(Stored):
    """`depth` is 0 to hash the covariates, 1 to add sigma and 2 to add `x`."""

    depth: int
    salt: int
    edges: NDArray[np.uint64]

    @staticmethod
    def of(rows: Rows, n_folds: int, salt: int) -> HashedFolds:
        """Hash as few columns as tell the rows apart.

        Without `x`, the rule stays smooth in `x`. But with categories alone, a whole category
        would share a fold, and its model would never have seen it.
        """
        rows = spaced_sample(rows, _SAMPLE_ROWS)
        for depth in range(3):
            distinct = np.unique(_hash(rows, depth, salt))
            if len(distinct) >= _DISTINCT_SHARE * len(rows):
                break
        n_folds = min(n_folds, len(distinct))
        return HashedFolds(depth, salt, distinct[np.arange(1, n_folds) * len(distinct) // n_folds])

    def __len__(self) -> int:
        return len(self.edges) + 1

    def __call__(self, rows: Rows) -> Indices:
        hashes = (_hash(rows[block], self.depth, self.salt) for block in slices(len(rows)))
        return np.concatenate([self.edges.searchsorted(part, side="right") for part in hashes])


def _hash(rows: Rows, depth: int, salt: int) -> NDArray[np.uint64]:
    state = np.full(len(rows), salt, dtype=np.uint64)
    return mixed_into(state, [*rows.covariates.T, *[rows.sigma, rows.x][:depth]])
