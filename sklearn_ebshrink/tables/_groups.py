"""A table with `by`, reduced to sums that can be merged."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.data.cells import number_distinct
from .._core.data.table import MIN_ROWS
from .._core.noise.groups import GroupMoments
from .._core.utils.arrays import Array, Indices
from ..groups import Scatter
from ._columns import Column
from ._frames import read_columns, take
from ._roles import Roles, rescaled


@dataclass(frozen=True, eq=False)
class Groups:
    """Raw values, or the rates of counts, whose weights are then their trials or exposures.

    With `adjust`, they start as cells: the rows of a group that share all its labels too.
    """

    keys: Any  # a table of the user's kind, with each group's labels and descriptions
    weighted: GroupMoments
    sums: dict[str, np.ndarray]  # of the "rows", and of any "counts"
    # sum(w**2) / sum(w) for survey weights w, whose squares alone might overflow
    mean_weight: Array | None
    is_binary: bool
    n_missing: int
    cells: Scatter | None = None
    adjusted: GroupMoments | None = None

    @staticmethod
    def of(table: Any, roles: Roles) -> Groups:
        adjusters = [name for name in roles.names.get("adjust", ()) if name not in roles.raters]
        columns = read_columns(table, [*roles.numeric_columns, *adjusters])
        roles.check_clocks(read_columns(table, list(roles.clocks)) if roles.clocks else {})
        values, weights, unit_weights, terms = _terms(roles, columns)
        numbers = np.column_stack(
            [values, *(_adjuster(columns[name], roles) for name in adjusters)]
        )
        keys, group = distinct_rows(table, roles, len(values), roles.raters)
        needed = [
            *numbers.T,
            *terms.values(),
            *([] if weights is None else [weights, unit_weights]),
        ]
        known = ~np.isnan(needed).any(axis=0)
        weights = None if weights is None else weights[known]
        values, group, size = values[known], group[known], length(keys)
        sums = {name: np.bincount(group, term[known], size) for name, term in terms.items()}
        are_plain = roles.form == "values" and "scale" not in roles
        return Groups(
            keys,
            GroupMoments.of(values, group, size, weights),
            sums | {"rows": np.bincount(group, minlength=size).astype(float)},
            None if weights is None else _weighted_means(unit_weights[known], weights, group, size),
            are_plain and bool(((values == 0) | (values == 1)).all()),
            int((~known).sum()),
            Scatter(np.ones(len(group)), numbers[known]).merged(group, size)
            if "adjust" in roles
            else None,
        )

    def merged(self, keys: Any, group: Indices) -> Groups:
        size = length(keys)
        sums = {name: np.bincount(group, each, size) for name, each in self.sums.items()}
        cells = self.cells and self.cells.merged(group, size)
        mean_weight = self.mean_weight
        if mean_weight is not None:
            mean_weight = _weighted_means(mean_weight, self.weighted.count, group, size)
        weighted = self.weighted.merged(group, size)
        return Groups(keys, weighted, sums, mean_weight, self.is_binary, self.n_missing, cells)

    @cached_property
    def moments(self) -> GroupMoments:
        if self.adjusted or self.mean_weight is None:
            return self.adjusted or self.weighted
        return self.weighted.effective(self.mean_weight)

    @property
    def n_rows(self) -> Indices:
        return self.sums["rows"].astype(np.intp)

    @property
    def counts(self) -> Array:
        if "counts" not in self.sums:
            return self.moments.successes
        return np.column_stack(
            rescaled(self.sums["counts"], self.weighted.count, self.moments.count)
        )


def _adjuster(column: Column, roles: Roles) -> Array:
    """Return an `adjust` column's quantities. A fit may have seen Arrow's periods as numbers."""
    were_numbers = column.is_from_arrow and column.name not in roles.clocks
    return column.numbers() if were_numbers else column.quantities()


def _terms(
    roles: Roles, columns: dict[Any, Column]
) -> tuple[Array, Array | None, Array, dict[str, Array]]:
    """Return each row's value, its weight, that of each sampled unit in it, and any counts."""
    if roles.form == "values":
        values = roles.read("values", columns)
        if "weights" not in roles:
            return values, None, np.broadcast_to(1.0, len(values)), {}
        weights = roles.read("weights", columns)
        return values, weights, weights, {}
    count, size = roles.counts(columns)
    # Each of the `n` that were sampled stands for an equal part of the row's size.
    sample = roles.read("n", columns) if "n" in roles else size
    size, fix = size * np.sign(sample), "Mark an unknown exposure with NaN."
    columns[roles.measured[0]].reject((count > 0) & (size == 0), "a count out of nothing", fix)
    rate = count / np.where(size > 0, size, np.inf)
    return rate, size, size / np.where(sample > 0, sample, 1), {"counts": count}


def _weighted_means(values: Array, weights: Array, group: Indices, n_groups: int) -> Array:
    totals = np.bincount(group, weights, n_groups)
    shares = weights / np.where(totals > 0, totals, 1)[group]
    return np.bincount(group, shares * values, n_groups).astype(float)


def distinct_rows(
    table: Any, roles: Roles, n_rows: int, raters: Sequence[Any] = ()
) -> tuple[Any, Indices]:
    """The keys of the sorted groups, and each row's group. Any `raters` split them further."""
    columns = read_columns(table, names := [*roles.keys, *raters])
    group = number_groups(columns[name] for name in roles.names["by"])
    first = _first_rows(group)
    for name in roles.descriptions:
        codes = columns[name].coded[1]
        if (differs := codes != codes[first[group]]).any():
            row = differs.argmax()
            fix = "To take its effect out, name it in adjust=." if roles.form == "values" else ""
            raise ValueError(
                f"Column {name!r} differs between rows {first[group[row]]} and {row}, which are in "
                f"one group, but it must describe the group. Aggregate it, or add it to by=. {fix}"
            )
    if raters and n_rows:
        first = _first_rows(
            group := number_distinct(group, *(columns[name].ranks for name in raters))
        )
    return take(table, names, first), group


def number_groups(columns: Iterable[Column]) -> Indices:
    group, *others = (column.ranks for column in columns)
    return number_distinct(group, *others) if others and len(group) else group


def _first_rows(group: Indices) -> Indices:
    first = np.empty(group.max(initial=-1) + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(len(group))[::-1]
    return first


def length(keys: Any) -> int:
    return len(next(iter(keys.values())) if isinstance(keys, dict) else keys)


def require_replicates(roles: Roles, groups: Groups) -> None:
    by, moments = ", ".join(map(repr, roles.names["by"])), groups.weighted
    if (count := np.count_nonzero(moments.count)) < MIN_ROWS:
        raise ValueError(f"At least {MIN_ROWS} groups need a value, but {by} has {count} of those.")
    if not moments.squares.any():
        raise ValueError(
            f"No group of {by} holds two different values of {roles.measured[0]!r}, so the noise "
            "cannot be told from the signal. If the rows are means already, name estimate= and se=."
        )
