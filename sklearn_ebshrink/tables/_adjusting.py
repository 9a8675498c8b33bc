"""The role `adjust`: from the cells of a table to its groups, with adjusted moments."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._core.noise.groups import GroupMoments
from .._core.related.fit import OWN
from .._core.related.memory import Memory
from .._core.utils.arrays import Array, Indices
from .._stored import Stored
from ..groups import Adjustment, Scatter
from ._frames import read_columns
from ._groups import Groups, distinct_rows, length, require_replicates
from ._labels import ROUNDING, EffectLine, Labels, checked_labels, codes_of, effect_lines
from ._roles import Roles

NOISE = "(noise)"


@dataclass(frozen=True, eq=False)
class Adjuster(Stored):
    """Turns the cells of a table with `adjust` into groups with adjusted moments."""

    by: tuple[Labels, ...]
    raters: tuple[Labels, ...]
    numbers: tuple[Any, ...]
    adjustment: Adjustment
    memory: Memory

    @staticmethod
    def of(roles: Roles, cells: Groups) -> tuple[Adjuster, Groups]:
        """Also return these groups, adjusted."""
        columns = read_columns(cells.keys, roles.raters)
        raters, (groups, arguments) = checked_labels(roles.raters, columns), _parts(roles, cells)
        require_replicates(roles, groups)
        labels = codes_of(raters, columns, length(cells.keys))[cells.n_rows > 0]
        adjustment, moments = Adjustment.of(arguments[0], labels, *arguments[1:], groups.is_binary)
        keys = read_columns(groups.keys, roles.names["by"])
        by, raw = tuple(map(Labels.of, keys.values())), _marks(groups, *arguments[:2], labels)
        errors = np.sqrt(adjustment.within / np.maximum(raw[:, 1], 1))
        # Labels are not rounded, but the order of a sum may change its last digits.
        is_number = np.arange(2, raw.shape[1]) < raw.shape[1] - len(raters)
        spreads = is_number * ROUNDING * raw[:, 2:].std(axis=0) + 1e-9 * abs(raw[:, 2:]).max(axis=0)
        tolerance = np.append([ROUNDING, 0], spreads)
        memory = Memory(codes_of(by, keys, len(raw)), raw, tolerance, errors, moments.packed())
        numbers = tuple(name for name in roles.names["adjust"] if name not in roles.raters)
        adjusted = replace(groups, adjusted=GroupMoments.unpacked(memory.results))
        return Adjuster(by, raters, numbers, adjustment, memory), adjusted

    def __call__(self, roles: Roles, cells: Groups) -> Groups:
        groups, (scatter, group, n_groups) = _parts(roles, cells)
        codes = codes_of(self.by, read_columns(groups.keys, roles.names["by"]), n_groups)
        labels = codes_of(self.raters, read_columns(cells.keys, roles.raters), length(cells.keys))
        labels = labels[cells.n_rows > 0]
        if (
            fitted := self.memory.recall(codes, _marks(groups, scatter, group, labels))
        ) is not None:
            return replace(groups, adjusted=GroupMoments.unpacked(fitted))
        moments = self.adjustment.moments(scatter, labels, group, n_groups)
        return replace(groups, adjusted=moments)

    @property
    def variances(self) -> dict[Hashable, float]:
        fit = self.adjustment
        named = {
            each.name: float(v) for each, v in zip(self.raters, fit.rater_variances, strict=True)
        }
        return named | {OWN: fit.group_variance, NOISE: fit.within}

    def effect_lines(self) -> list[EffectLine]:
        slopes = zip(self.numbers, *self.adjustment.slopes(), strict=True)
        lines = [EffectLine(name, None, slope, error) for name, slope, error in slopes]
        return lines + effect_lines(self.adjustment.raters, self.raters)


def _marks(groups: Groups, cells: Scatter, group: Indices, labels: Indices) -> Array:
    """What a group is known by: its mean, its size, and the means of its numbers and labels."""
    raw = groups.weighted.summaries[:, [0, 2]]
    columns = np.hstack([cells.means[:, 1:], np.sqrt(labels + 2)]).T
    totals = [np.bincount(group, cells.count * each, len(raw)) for each in columns]
    return np.column_stack([raw, np.transpose(totals) / np.maximum(raw[:, 1:], 1)])


def _parts(roles: Roles, cells: Groups) -> tuple[Groups, tuple[Scatter, Indices, int]]:
    """The groups; and the cells that have rows, with their groups and the number of those."""
    keys, group = distinct_rows(cells.keys, roles, length(cells.keys))
    whole, seen = cast(Scatter, cells.cells), cells.n_rows > 0
    scatter = Scatter(*(each[seen] for each in vars(whole).values()))
    return replace(cells, cells=None).merged(keys, group), (scatter, group[seen], length(keys))
