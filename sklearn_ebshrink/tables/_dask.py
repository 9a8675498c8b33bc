"""Dask data frames: a sample to fit on, and the groups of raw rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, cast

import numpy as np

from .._core.data.sampling import evenly_scattered
from .._core.utils.arrays import Array, Indices, Mask
from ._frames import in_partition, read_columns, with_columns
from ._groups import Groups, distinct_rows
from ._roles import FAMILIES, Roles

# A table of up to this many rows is fitted whole. More rows hardly improve a fit.
SAMPLE_ROWS = 1_000_000
# The rows that are kept at each end of each numeric column, and of each category at most.
_EXTREME_ROWS, _ROWS_PER_CATEGORY = 20, 200
# The categories of one column share up to this part of the sample's size.
_CATEGORY_SHARE = 0.2
# An estimate is extreme if it lies this many standard errors beyond all that were drawn at random.
# One that noise alone puts there would give the prior a false tail.
_EXTREME_ERRORS = 2.0
# Partial results are merged this many at a time, which bounds a worker's memory.
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class _Part:
    """Some rows. A low `priority` wins, and has nothing to do with their values."""

    rows: Any
    priority: Array

    def __getitem__(self, chosen: Mask) -> _Part:
        return _Part(self.rows[chosen], self.priority[chosen])

    @staticmethod
    def joined(parts: Sequence[_Part]) -> _Part:
        priority = np.concatenate([part.priority for part in parts])
        return _Part(_concat([part.rows for part in parts]), priority)


def sample(table: Any, roles: Roles, n_rows: int) -> Any:
    """Random rows, with the extreme ones and those of rare categories."""
    import dask

    split = dask.delayed(partial(_split, roles, SAMPLE_ROWS / n_rows), nout=2)
    drawn, rare = zip(*map(split, *_partitions(table, roles)), strict=True)
    merge = partial(_merge_rare, roles)
    drawn_parts, kept = dask.compute(list(drawn), _reduce(merge, list(rare)))
    common = _Part.joined(drawn_parts)
    return _concat([common.rows, kept.rows[_adds_to(roles, common, kept)]])


def aggregate(table: Any, roles: Roles) -> Any:
    """The :class:`Groups`, still to be computed."""
    import dask

    parts = map(dask.delayed(partial(_gather, roles)), *_partitions(table, roles))
    return _reduce(partial(_merge_groups, roles), list(parts))


def from_groups(function: Callable[[Groups], Any], table: Any, roles: Roles) -> Any:
    import dask
    import dask.dataframe

    result = dask.delayed(function)(aggregate(table, roles))
    meta = function(Groups.of(table._meta, roles))
    return dask.dataframe.from_delayed([result], meta=meta, verify_meta=False)


def across_partitions(function: Callable[[Any], dict[str, Array]], table: Any, roles: Roles) -> Any:
    """The table with the columns that `function` gives for all its rows at once."""
    import dask.dataframe

    parts = table.to_delayed()
    own = [dask.delayed(itemgetter(roles.columns))(part) for part in parts]
    results = dask.delayed(partial(_by_partition, function))(own)
    joined = [dask.delayed(with_columns)(part, results[index]) for index, part in enumerate(parts)]
    meta = with_columns(table._meta, function(table._meta))
    divisions = table.divisions if len(parts) == table.npartitions else None
    return dask.dataframe.from_delayed(joined, meta, divisions, verify_meta=False)


def _by_partition(function: Callable[[Any], dict[str, Array]], parts: list[Any]) -> list[Any]:
    columns, edges = function(_concat(parts)), np.cumsum([0, *map(len, parts)])
    return [{n: values[a:b] for n, values in columns.items()} for a, b in pairwise(edges)]


def _partitions(table: Any, roles: Roles) -> tuple[list[Any], range]:
    # Dask optimises the table first, so there may be more parts than `npartitions` says.
    parts = table[roles.columns].to_delayed()
    return parts, range(len(parts))


def _reduce(merge: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    import dask

    while len(parts) > 1:
        parts = [dask.delayed(merge)(parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _concat(frames: Sequence[Any]) -> Any:
    import pandas as pd

    # Partitions may know different categories, and pandas would then drop the type.
    joined = pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)
    lost = [n for n, kind in frames[0].dtypes.items() if kind == "category" != joined[n].dtype]
    return joined.astype(dict.fromkeys(lost, "category"))


def _split(roles: Roles, share: float, rows: Any, index: int) -> tuple[_Part, _Part]:
    # An even scatter represents a sorted table better than independent draws do.
    part = _Part(rows, (evenly_scattered(len(rows)) + np.random.default_rng(index).random()) % 1)
    is_drawn = part.priority < share
    return part[is_drawn], part[~is_drawn & in_partition(index, lambda: _is_rare(roles, part))]


def _merge_rare(roles: Roles, parts: list[_Part]) -> _Part:
    part = _Part.joined(parts)
    return part[_is_rare(roles, part)]


def _is_rare(roles: Roles, part: _Part) -> Mask:
    lower, upper = _bounds(roles, part)
    kept = _is_unusual_design(roles, part)
    for values in (*-lower.T, *upper.T):
        kept[_least(values)] = True
    return kept


def _adds_to(roles: Roles, common: _Part, kept: _Part) -> Mask:
    """Which of the kept rows hold something that the random ones lack."""
    (lower, upper), (least, most) = _bounds(roles, kept), _bounds(roles, common, errors=0)
    lowest, highest = np.fmin.reduce(least, initial=np.inf), np.fmax.reduce(most, initial=-np.inf)
    is_extreme = ((lower > highest) | (upper < lowest)).any(axis=1)
    return is_extreme | _is_unusual_design(roles, _Part.joined([common, kept]))[len(common.rows) :]


def _bounds(roles: Roles, part: _Part, errors: float = _EXTREME_ERRORS) -> tuple[Array, Array]:
    """Each estimate less and plus some standard errors."""
    numbers, width = roles.numbers(read_columns(part.rows, roles.columns)), len(roles.measured)
    x, sigma = numbers[:, :width], numbers[:, width : 2 * width]
    if roles.form in FAMILIES:
        size = np.where(sigma > 0, sigma, np.nan)
        x, sigma = np.sqrt(x / size), 0.5 / np.sqrt(size)
    sigma = np.where(sigma < np.inf, sigma, np.nan)
    return x - errors * sigma, x + errors * sigma


def _is_unusual_design(roles: Roles, part: _Part) -> Mask:
    """By all but the estimates. Choosing rows by these leaves their distribution as it is."""
    names = [name for name in roles.columns if name not in roles.measured]
    kept = np.zeros(len(part.priority), dtype=bool)
    for column in read_columns(part.rows, names).values():
        if not column.holds_labels:
            values = column.days() if column.holds_times else column.numbers()
            values = np.where(np.isfinite(values), values, np.nan)
            kept[_least(values, part.priority)] = kept[_least(-values, part.priority)] = True
        elif column.name in roles.covariates:
            labels, codes = column.coded
            quota = min(_ROWS_PER_CATEGORY, _CATEGORY_SHARE * SAMPLE_ROWS // max(len(labels), 1))
            kept |= _rank_within(codes, part.priority) < quota
    return kept


def _least(values: Array, priority: Array | None = None) -> Indices:
    """The positions of the few least values. `priority` breaks the ties."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) > _EXTREME_ROWS:
        known = known[values[known] <= np.partition(values[known], _EXTREME_ROWS)[_EXTREME_ROWS]]
    order = np.lexsort([known if priority is None else priority[known], values[known]])
    return known[order[:_EXTREME_ROWS]]


def _rank_within(codes: Indices, priority: Array) -> Indices:
    order, counts = np.argsort(codes + priority), np.bincount(codes)
    ranks = np.empty_like(codes)
    ranks[order] = np.arange(len(codes)) - (np.cumsum(counts) - counts)[codes[order]]
    return ranks


def _gather(roles: Roles, rows: Any, index: int) -> Groups:
    return in_partition(index, lambda: Groups.of(rows, roles))


def _merge_groups(roles: Roles, parts: list[Groups]) -> Groups:
    def joined(items: list[Any]) -> Any:
        columns = zip(*(vars(each).values() for each in items), strict=True)
        return type(items[0])(*map(np.concatenate, columns))

    mean_weights = [part.mean_weight for part in parts]
    stacked = Groups(
        _concat([part.keys for part in parts]),
        joined([part.weighted for part in parts]),
        {name: np.concatenate([part.sums[name] for part in parts]) for name in parts[0].sums},
        None if mean_weights[0] is None else np.concatenate(cast(list[Array], mean_weights)),
        all(part.is_binary for part in parts),
        sum(part.n_missing for part in parts),
        parts[0].cells and joined([part.cells for part in parts]),
    )
    return stacked.merged(*distinct_rows(stacked.keys, roles, len(stacked.keys), roles.raters))
