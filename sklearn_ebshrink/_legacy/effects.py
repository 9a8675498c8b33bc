"""The effects of related rows as format 3 stored them: lattices, with draws of their errors."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from .._core.regression.least_squares import Basis
from .._core.related.positions import Positions
from .._core.related.solved import GroupEffects
from .._core.utils.arrays import Array, Indices, matrix_slices
from .._stored import Stored

# Each axis has this many knots, with the middle one at the origin.
_KNOTS = 2**20


@dataclass(frozen=True, eq=False)
class FormerBlock(Stored):
    """An effect for each label, or for each label and knot of a lattice."""

    keys: Indices
    axes: Array
    phase: float

    def design(self, label: Indices, places: Array) -> tuple[sparse.csr_array, Array]:
        """Return the rows' weights, and the share of the variance on effects which it lacks."""
        position = places @ self.axes + self.phase + _KNOTS / 2
        is_placed = (label >= 0) & ((position >= 0) & (position < _KNOTS - 1)).all(axis=1)
        fraction, corner = np.modf(np.where(is_placed[:, np.newaxis], position, 0))
        sides = np.array(list(product((0, 1), repeat=len(self.axes))), dtype=np.int64)
        strides = _KNOTS ** np.arange(len(self.axes) + 1)
        first = label * strides[-1] + corner.astype(np.int64) @ strides[:-1]
        keys = np.where(is_placed[:, np.newaxis], first[:, np.newaxis] + sides @ strides[:-1], -1)
        weights = np.abs(1 - sides - fraction[:, np.newaxis]).prod(axis=2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        column = self.keys.searchsorted(keys)
        is_known = np.append(self.keys, -2)[column] == keys
        parts = weights[is_known], column[is_known], np.append(0, np.cumsum(is_known.sum(axis=1)))
        design = sparse.csr_array(parts, shape=(len(label), len(self.keys)))
        return design, (weights**2 * ~is_known).sum(axis=1)


@dataclass(frozen=True, eq=False)
class FormerSlopes(Stored):
    keys: Indices
    middles: Array
    scale: float

    def design(self, label: Indices, places: Array) -> tuple[sparse.csr_array, Array]:
        is_known = np.isin(label, self.keys) & ~np.isnan(places[:, 0])
        column = self.keys.searchsorted(label[is_known])
        weights = (places[is_known, 0] - self.middles[column]) / self.scale
        parts = weights, column, np.append(0, np.cumsum(is_known))
        return sparse.csr_array(parts, shape=(len(label), len(self.keys))), 1.0 - is_known


@dataclass(frozen=True, eq=False)
class FormerRelation(Stored):
    name: Hashable
    label: int | None
    axes: tuple[int, ...]  # the row's size follows the coordinates
    origin: Array
    steps: Array
    power: float | None
    blocks: tuple[FormerBlock | FormerSlopes, ...]

    def designs(self, at: Positions) -> list[tuple[sparse.csr_array, Array]]:
        places = np.column_stack([at.coordinates, at.size])[:, self.axes] - self.origin
        return [block.design(at.label(self.label), places) for block in self.blocks]


@dataclass(frozen=True, eq=False)
class FormerEffects(Stored):
    """The first block holds the intercept and the covariates, and each relation's follow."""

    basis: Basis
    relations: tuple[FormerRelation, ...]
    variances: Array  # of each block, and last of the rows' own parts
    means: Array
    sds: Array
    draws: Array  # of the effects less their means

    def centers(self, at: Positions) -> Array:
        """Return the mean and the variance for each new row."""
        fixed = sparse.csr_array(self.basis(at.covariates)), np.zeros(len(at))
        pairs = (pair for each in self.relations for pair in each.designs(at))
        designs, unseen = zip(fixed, *pairs, strict=True)
        design, blocks = (
            sparse.hstack(designs, format="csr"),
            matrix_slices(len(at), len(self.draws.T)),
        )
        errors = np.concatenate([((design[b] @ self.draws) ** 2).mean(axis=1) for b in blocks])
        return np.column_stack([design @ self.means, errors + self.variances[:-1] @ unseen])

    def of_labels(self) -> list[GroupEffects]:
        """Return the effects of each column of labels."""
        start, found = self.basis.size, []
        for relation in self.relations:
            place = slice(start, start := start + sum(len(each.keys) for each in relation.blocks))
            if not relation.axes and relation.label is not None:
                levels = relation.blocks[0].keys
                found.append(
                    GroupEffects(relation.label, levels, self.means[place], self.sds[place])
                )
        return found
