"""Covariates of any type as numbers. A value that the fit knows too little of becomes NaN."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.utils.arrays import Array
from .._stored import Stored
from ._columns import Column
from ._level_effects import LevelEffects, Observations

# Levels get a column each if they are this few, and have this many rows on average.
_MAX_LEVELS, _ROWS_PER_LEVEL = 30, 3
# With this many rows, or this share of a small table, being missing is a value of its own.
_ENOUGH_MISSING, _ENOUGH_MISSING_SHARE = 30, 0.2


@dataclass(frozen=True, eq=False)
class Numbers(Stored):
    """With a `filler` for missing values, a second column marks them."""

    name: Any
    are_times: bool
    filler: float | None

    @staticmethod
    def of(column: Column, enough_rows: float) -> Numbers:
        plain = Numbers(column.name, column.holds_times, None)
        if column.missing.sum() < enough_rows:
            return plain
        values = plain(column)[~column.missing]
        return Numbers(
            column.name, plain.are_times, float(np.median(values)) if len(values) else 0.0
        )

    @property
    def width(self) -> int:
        return 1 if self.filler is None else 2

    def __call__(self, column: Column) -> Array:
        values = column.days() if self.are_times else column.numbers()
        column.reject(np.isinf(values), "infinite", "Mark missing values with NaN or null.")
        if self.filler is None:
            return values[:, np.newaxis]
        return np.column_stack([np.where(np.isnan(values), self.filler, values), np.isnan(values)])


@dataclass(frozen=True, eq=False)
class Categories(Stored):
    name: Any
    positions: dict[Any, int]

    @staticmethod
    def of(column: Column, enough_rows: float) -> Categories:
        labels = column.coded[0] + [None] * bool(column.missing.sum() >= enough_rows)
        return Categories(column.name, {label: index for index, label in enumerate(labels)})

    @property
    def width(self) -> int:
        return len(self.positions)

    def __call__(self, column: Column) -> Array:
        lines = np.vstack([np.eye(self.width), np.full(self.width, np.nan)])
        return lines[column.positions_in(self.positions)]


@dataclass(frozen=True, eq=False)
class Covariates(Stored):
    plain: tuple[Numbers | Categories, ...]
    pooled: tuple[LevelEffects, ...]
    family: str | None

    @staticmethod
    def of(columns: Sequence[Column], leading: Array, family: str | None) -> Covariates:
        """`leading` holds the estimates and standard errors, or the counts of a `family`."""
        enough_rows = max(min(_ENOUGH_MISSING, _ENOUGH_MISSING_SHARE * len(leading)), 1)
        max_levels = min(_MAX_LEVELS, max(len(leading) / _ROWS_PER_LEVEL, 2))
        plain: list[Numbers | Categories] = []
        many = []
        for column in columns:
            if not column.holds_labels:
                plain.append(Numbers.of(column, enough_rows))
                continue
            column.reject_written_numbers()
            if len(column.coded[0]) <= max_levels:
                plain.append(Categories.of(column, enough_rows))
            else:
                many.append(column)
        if not many:
            return Covariates(tuple(plain), (), family)
        others = Covariates(tuple(plain), (), family)({c.name: c for c in columns}, leading)
        rows = Observations(leading[:, :2], family, others)
        pooled = tuple(LevelEffects.of(column, rows, enough_rows) for column in many)
        return Covariates(tuple(plain), pooled, family)

    @property
    def sources(self) -> list[Any]:
        """The name behind each encoded column."""
        encoders: list[Numbers | Categories | LevelEffects] = [*self.plain, *self.pooled]
        return [each.name for each in encoders for _ in range(each.width)]

    def __call__(self, columns: Mapping[Any, Column], leading: Array) -> Array:
        others = np.hstack([leading[:, :0], *(each(columns[each.name]) for each in self.plain)])
        rows = Observations(leading[:, :2], self.family, others)
        return np.hstack([others, *(each(columns[each.name], rows) for each in self.pooled)])
