"""Covariates of any type as numbers. A value that the fit knows too little of becomes NaN."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.data.table import MIN_ROWS
from .._core.utils.arrays import Array, Indices
from .._stored import Stored
from ..groups import Observations, levels_carry_noise, levels_clearly_differ
from ._columns import Column

# Up to this many levels get a column each if they clearly differ, or if the median one has this
# many rows. A column adds its level's noise, which pooling avoids, but pooling needs many levels.
_MAX_LEVELS, _ROWS_PER_LEVEL = 30, 10
_FEW_LEVELS, _ROWS_PER_FEW_LEVELS = 5, 3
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
    def of(column: Column, sizes: Indices, enough_rows: float) -> Categories:
        # A level's only row would be its own centre, and so stay unshrunk.
        least = 2 if sizes[sizes > 1].sum() >= MIN_ROWS else 1
        labels = [column.coded[0][index] for index in np.flatnonzero(sizes >= least)]
        labels += [None] * bool(column.missing.sum() >= enough_rows)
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
    many: tuple[Any, ...]  # the names of those whose levels are effects of related rows
    family: str | None

    @staticmethod
    def of(
        columns: Sequence[Column], leading: Array, family: str | None, prefers_columns: bool
    ) -> Covariates:
        """`leading` holds the estimates and standard errors, or the counts of a `family`."""
        enough_rows = max(min(_ENOUGH_MISSING, _ENOUGH_MISSING_SHARE * len(leading)), 1)
        rows = Observations(leading[:, :2], family)
        plain: list[Numbers | Categories] = []
        many = []
        for column in columns:
            if not column.holds_labels:
                plain.append(Numbers.of(column, enough_rows))
                continue
            column.reject_written_numbers()
            labels, codes = column.coded
            sizes = np.bincount(codes[rows.informative], minlength=len(labels) + 1)[:-1]
            if _may_have_columns(sizes) and (
                prefers_columns or _are_large(sizes) or levels_clearly_differ(codes, rows)
            ):
                plain.append(Categories.of(column, sizes, enough_rows))
            else:
                many.append(column.name)
        return Covariates(tuple(plain), tuple(many), family)

    def leaking(self, columns: Mapping[Any, Column], leading: Array) -> list[Any]:
        """Those whose levels share the error of `x`. The estimators' check sees single columns."""
        rows = Observations(leading[:, :2], self.family)
        names = [each.name for each in self.plain if isinstance(each, Categories)]
        names += self.many
        return [name for name in names if levels_carry_noise(columns[name].coded[1], rows)]

    @property
    def sources(self) -> list[Any]:
        """The name behind each encoded column."""
        return [each.name for each in self.plain for _ in range(each.width)]

    def __call__(self, columns: Mapping[Any, Column], leading: Array) -> Array:
        return np.hstack([leading[:, :0], *(each(columns[each.name]) for each in self.plain)])


def _may_have_columns(sizes: Indices) -> bool:
    return bool(np.count_nonzero(sizes) <= _MAX_LEVELS and sizes.max(initial=0) > 1)


def _are_large(sizes: Indices) -> bool:
    sizes = sizes[sizes > 0]
    least = _ROWS_PER_FEW_LEVELS if len(sizes) <= _FEW_LEVELS else _ROWS_PER_LEVEL
    return len(sizes) <= 2 or bool(np.median(sizes) >= least)
