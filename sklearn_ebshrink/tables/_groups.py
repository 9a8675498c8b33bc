"""Raw rows, gathered into groups."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.noise.groups import GroupMoments, merge_folds
from .._core.utils.arrays import Array, Indices
from ..combining import GroupRule, rule_from_folds, shrink_groups
from ._columns import Column
from ._frames import read_columns, take
from ._roles import Roles


@dataclass(frozen=True, eq=False)
class Groups:
    """They come with all their rows, or with the moments of folds and a sample of the values."""

    keys: Any  # a table of the user's kind, with each group's labels and covariates
    values: Array
    is_binary: bool
    n_missing: int
    group: Indices | None = None
    folds: Array | None = None

    @staticmethod
    def of(table: Any, roles: Roles) -> Groups:
        values = roles.numbers(read_columns(table, roles.measured))[:, 0]
        keys, group = distinct_rows(table, roles, len(values))
        known = ~np.isnan(values)
        is_binary = bool(np.isin(values[known], (0, 1)).all())
        return Groups(keys, values[known], is_binary, int((~known).sum()), group[known])

    @cached_property
    def moments(self) -> GroupMoments:
        if self.folds is not None:
            return merge_folds(self.folds)
        assert self.group is not None
        return GroupMoments.of(self.values, self.group, _length(self.keys))

    def fit_rule(self, is_binary: bool, random_state: Any) -> GroupRule:
        options = {"is_binary": is_binary, "random_state": random_state}
        if self.folds is not None:
            return rule_from_folds(self.folds, self.values, **options)
        assert self.group is not None
        return shrink_groups(self.values, self.group, len(self.moments.count), **options).rule


def distinct_rows(table: Any, roles: Roles, n_rows: int) -> tuple[Any, Indices]:
    """The keys of the sorted groups, and each row's group."""
    columns = read_columns(table, roles.keys)
    group = _number_groups(columns[name] for name in roles.names["by"])
    first = np.empty(group.max(initial=-1) + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(n_rows)[::-1]
    for name in roles.covariates:
        codes = columns[name].coded[1]
        if (differs := codes != codes[first[group]]).any():
            row = differs.argmax()
            raise ValueError(
                f"Column {name!r} differs between rows {first[group[row]]} and {row}, which are in "
                "one group. With by=, a covariate describes the group: aggregate it, or move it "
                "from covariates= to by=."
            )
    return take(table, roles.keys, first), group


def _number_groups(columns: Iterable[Column]) -> Indices:
    (_, group), *others = (column.coded for column in columns)
    for labels, codes in others:
        group = np.unique(group * (len(labels) + 1) + codes, return_inverse=True)[1]
    return group


def _length(keys: Any) -> int:
    return len(next(iter(keys.values())) if isinstance(keys, dict) else keys)
