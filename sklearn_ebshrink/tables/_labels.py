"""The codes of the labels that relate or adjust rows, and the limits of such tables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.data.cells import number_distinct
from .._core.related.solved import GroupEffects
from .._core.utils.arrays import Indices
from .._stored import Stored
from ._columns import Column

# Beyond these, a fit would take many minutes or several gigabytes.
MAX_RELATED_ROWS, MAX_LEVELS, MAX_LOCATIONS = 5_000_000, 1_000_000, 250_000
# Rounding may change an estimate by this share of its standard error, and any other number by this
# share of its column's spread, and leave the table the fitted one.
ROUNDING = 0.02

Columns = Mapping[Any, Column]


class EffectLine(NamedTuple):
    column: Hashable
    level: Hashable
    effect: float
    std: float


@dataclass(frozen=True, eq=False)
class Labels(Stored):
    name: Any
    codes: dict[Any, int]
    days: dict[float, int] | None = None  # for periods, which may come as another type of date

    @staticmethod
    def of(column: Column) -> Labels:
        return Labels(column.name, {label: code for code, label in enumerate(column.coded[0])})

    def by_days(self, column: Column) -> Labels:
        codes, first = np.unique(column.coded[1], return_index=True)
        return replace(self, days=dict(zip(column.quantities()[first], codes, strict=True)))

    def __call__(self, column: Column) -> Indices:
        """A missing label gets -1, and each new one a code beyond those of the fit."""
        if self.days:
            column = Column.of(column.name, column.quantities())
        codes = column.positions_in(self.days or self.codes)
        return np.where((codes < 0) & ~column.missing, len(self.codes) + column.coded[1], codes)


def codes_of(labels: Sequence[Labels], columns: Columns, n_rows: int) -> Indices:
    codes = [each(columns[each.name]) for each in labels]
    return np.array(codes, dtype=np.intp).reshape(len(codes), n_rows).T


def refuse_beyond(count: int, limit: int, what: str, fix: str) -> None:
    if count > limit:
        raise ValueError(f"Related rows are limited to {limit:,} {what}; got {count:,}. {fix}")


def check_size(n_rows: int) -> None:
    refuse_beyond(n_rows, MAX_RELATED_ROWS, "rows or groups", "Shrink parts of the table apart.")


def checked_labels(names: Sequence[Any], columns: Columns) -> tuple[Labels, ...]:
    for name in names:
        count = len(columns[name].coded[0])
        refuse_beyond(count, MAX_LEVELS, f"levels of {name!r}", "Merge the rare ones.")
    return tuple(Labels.of(columns[name]) for name in names)


def check_locations(count: int) -> None:
    refuse_beyond(count, MAX_LOCATIONS, "locations", "Round the coordinates.")


def effect_lines(effects: Sequence[GroupEffects], labels: Sequence[Labels]) -> list[EffectLine]:
    """Return a line for each level, in the order of the columns."""
    lines = []
    for each in sorted(effects, key=lambda each: each.column):
        own = labels[each.column]
        levels = np.fromiter(own.codes, object, len(own.codes))[each.levels]
        lines += [
            EffectLine(own.name, *row) for row in zip(levels, each.means, each.sds, strict=True)
        ]
    return lines


def positions_among(codes: Indices, fitted: Indices) -> Indices:
    """Return the position of each line in `fitted`, or -1."""
    key = number_distinct(*np.vstack([fitted, codes]).T)
    position = np.full(key.max() + 1, -1)
    position[key[: len(fitted)]] = np.arange(len(fitted))
    return position[key[len(fitted) :]]
