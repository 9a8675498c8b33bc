"""Where each row lies among its relatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Positions(Stored):
    """A line for each row. A label of -1, and a coordinate or a size of NaN, is unknown.

    A row's size is the log of a standard error that does not depend on its noise.
    """

    labels: Indices
    coordinates: Array
    covariates: Array
    size: Array
    typical_size: Array  # among the row's relatives, measured from the table's

    @classmethod
    def of(cls, labels: Indices, coordinates: Array, covariates: Array) -> Self:
        """Return positions whose sizes are not known yet."""
        unknown = np.full(len(labels), np.nan)
        return cls(labels, coordinates, covariates, unknown, unknown)

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, rows: Indices | Mask | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def followed_by(self, other: Positions) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def label(self, column: int | None) -> Indices:
        """Return a column of the labels. Without one, all rows have the same."""
        return np.zeros(len(self), np.intp) if column is None else self.labels[:, column]


def by_level(values: Array, label: Indices, default: float) -> Array:
    """Return the value of each row's level, or `default` for one that is missing or new."""
    if not len(values):
        return np.full(len(label), default)
    return np.where((label >= 0) & (label < len(values)), values.take(label, mode="clip"), default)


def with_levels(values: Array, levels: Indices, new: Array, default: float) -> Array:
    """Return a copy with `new` values at these levels, and `default` at others that it lacked."""
    values = np.append(values, np.full(max(levels.max(initial=-1) + 1 - len(values), 0), default))
    values[levels] = new
    return values
