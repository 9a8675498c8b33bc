"""A lattice of independent effects, between which rows interpolate."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._stored import Stored
from ..data.sampling import evenly_scattered
from ..utils.arrays import Array

Keys = NDArray[np.int64]
# Each axis has this many knots, with the middle one at the origin. A key then fits 63 bits.
_KNOTS = 2**30


@dataclass(frozen=True, eq=False)
class Lattice(Stored):
    """A row has weights on the knots around it, whose squares sum to one.

    So the lattice adds the same variance to every row, and rows within about one step of each other
    are correlated.
    """

    keys: Keys  # of the knots that a fitted row touches, in order
    axes: Array  # from the coordinates to steps of the lattice
    phase: float

    @staticmethod
    def of(places: Array, step: float, turn: int) -> Lattice:
        """Each `turn` moves and rotates the lattice, so that no two have their knots in line."""
        size, phase = places.shape[1], float(evenly_scattered(turn + 2)[-1])
        cosine, sine = np.cos(phase * np.pi / 2), np.sin(phase * np.pi / 2)
        axes = np.array([[cosine, sine], [-sine, cosine]]) if size == 2 else np.eye(size)
        keys, _ = Lattice(np.empty(0, np.int64), axes / step, phase)._around(places)
        return Lattice(np.unique(keys[keys >= 0]), axes / step, phase)

    def design(self, places: Array) -> tuple[sparse.csr_array, Array]:
        """Return the rows' weights, and the share of their variance on knots that it lacks."""
        keys, weights = self._around(places)
        position = self.keys.searchsorted(keys)
        is_known = np.append(self.keys, -2)[position] == keys
        starts = np.append(0, np.cumsum(is_known.sum(axis=1)))
        parts = weights[is_known], position[is_known].astype(np.int32), starts.astype(np.int32)
        design = sparse.csr_array(parts, shape=(len(places), len(self.keys)))
        return design, (weights**2 * ~is_known).sum(axis=1)

    def _around(self, places: Array) -> tuple[Keys, Array]:
        """Return the knots around each row and its weights. An unknown place has keys of -1."""
        position = places @ self.axes + self.phase + _KNOTS / 2
        is_known = np.all((position >= 0) & (position < _KNOTS - 1), axis=1, keepdims=True)
        fraction, corner = np.modf(np.where(is_known, position, 0))
        sides = np.array(list(product((0, 1), repeat=len(self.axes))), dtype=np.int64)
        strides = _KNOTS ** np.arange(len(self.axes), dtype=np.int64)
        first = corner.astype(np.int64) @ strides
        keys = np.where(is_known, first[:, np.newaxis] + sides @ strides, -1)
        weights = np.abs(1 - sides - fraction[:, np.newaxis]).prod(axis=2)
        return keys, weights / np.linalg.norm(weights, axis=1, keepdims=True)
