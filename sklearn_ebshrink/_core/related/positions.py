"""Where each row lies among its relatives, and how large it is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._stored import Stored
from ..data.sampling import robust_sd
from ..utils.arrays import Array, Indices, Mask

# A size counts as at most this many robust standard deviations from the median, or this factor.
_SIZE_SDS, _SIZE_FACTOR = 5.0, 30.0


@dataclass(frozen=True, eq=False)
class Positions(Stored):
    """A line for each row. A label of -1, and a coordinate or a size of NaN, is unknown.

    A row's size is the log of a standard error that does not depend on its noise.
    """

    labels: Indices
    coordinates: Array
    covariates: Array
    size: Array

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


@dataclass(frozen=True, eq=False)
class Sizes(Stored):
    """Splits a row's size into that of its unit, which is its series or finest group, and the rest."""

    unit: int | None  # the column of the labels
    center: float
    low: float  # this and the following are measured from the centre
    high: float
    typical: Array  # of each unit; NaN if it has no row
    between_sd: float
    within_sd: float

    @classmethod
    def of(cls, at: Positions, unit: int | None, by_precision: bool) -> Self:
        """With `by_precision`, a unit's tiny rows count for little in its typical size."""
        is_known = ~np.isnan(at.size)
        center = float(np.median(known := at.size[is_known]))
        limit = max(_SIZE_SDS * robust_sd(known), np.log(_SIZE_FACTOR))
        size = np.clip(known - center, -limit, limit)
        low, high, label = float(size.min()), float(size.max()), at.label(unit)[is_known]
        size, label = size[label >= 0], label[label >= 0]
        weights = np.exp(-2 * size) if by_precision else np.ones(len(size))
        with np.errstate(invalid="ignore"):
            typical = np.bincount(label, weights * size) / np.bincount(label, weights)
        n_units = np.count_nonzero(~np.isnan(typical))
        within = np.sum((size - typical[label]) ** 2) / max(len(size) - n_units, 1)
        between = np.nanmean(typical**2) if n_units else 0.0
        return cls(unit, center, low, high, typical, float(between) ** 0.5, float(within) ** 0.5)

    def split(self, at: Positions) -> Array:
        """Return two columns: the size of each row's unit, and the row's own less that."""
        size, typical = np.clip(at.size - self.center, self.low, self.high), self._typical(at)
        reliability = self.between_sd**2 / (self.between_sd**2 + self.within_sd**2 or 1)
        between = np.where(np.isnan(typical), reliability * np.nan_to_num(size), typical)
        return np.column_stack([between, np.nan_to_num(size - between)])

    def guessed(self, at: Positions, z_score: float) -> Positions:
        """Return the rows with a size that lies `z_score` standard deviations from their unit's."""
        typical = self._typical(at)
        sd = np.where(np.isnan(typical), np.hypot(self.between_sd, self.within_sd), self.within_sd)
        return replace(at, size=self.center + np.nan_to_num(typical) + z_score * sd)

    def _typical(self, at: Positions) -> Array:
        return by_level(self.typical, at.label(self.unit), np.nan)


def by_level(values: Array, label: Indices, default: float) -> Array:
    """Return the value of each row's level, or `default` for one that is missing or new."""
    if not len(values):
        return np.full(len(label), default)
    return np.where((label >= 0) & (label < len(values)), values.take(label, mode="clip"), default)


def with_levels(values: Array, levels: Indices, new: Array, default: float) -> Array:
    """Return a copy with `new` values at these levels, and `default` at any others that it lacked."""
    values = np.append(values, np.full(max(levels.max(initial=-1) + 1 - len(values), 0), default))
    values[levels] = new
    return values
