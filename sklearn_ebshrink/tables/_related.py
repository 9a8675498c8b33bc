"""The roles that relate rows: from their columns to centres and to adjusted means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._core.data.cells import number_distinct
from .._core.findings import Finding
from .._core.noise.groups import GroupMoments
from .._core.related.fit import Effects, Fit
from .._core.related.memory import Memory, in_order
from .._core.related.relations import Positions, Relation, by_size, in_levels, in_space, in_time
from .._core.utils.arrays import Array, Indices
from .._stored import Stored
from ..groups import Adjustment, Means, Rates, Scatter
from ._columns import Column
from ._frames import read_columns
from ._groups import Groups, distinct_rows, length, require_replicates
from ._reading import Reader
from ._roles import Roles

# Beyond these, a fit would take many minutes or several gigabytes.
MAX_RELATED_ROWS, MAX_LEVELS, MAX_LOCATIONS = 5_000_000, 1_000_000, 250_000
# The relations must add this much to the log density of rows that are left out.
_LEAST_GAIN = 1.0
# Rounding may change an estimate by this share of its standard error, and any other number by this
# share of its column's spread, and leave the table the fitted one.
_ROUNDING = 0.02
SIZE, OWN, NOISE = "(size)", "(own)", "(noise)"

Columns = Mapping[Any, Column]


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


def _codes(labels: Sequence[Labels], columns: Columns, n_rows: int) -> Indices:
    codes = [each(columns[each.name]) for each in labels]
    return np.array(codes, dtype=np.intp).reshape(len(codes), n_rows).T


def _refuse_beyond(count: int, limit: int, what: str, fix: str) -> None:
    if count > limit:
        raise ValueError(f"Related rows are limited to {limit:,} {what}; got {count:,}. {fix}")


def check_size(n_rows: int) -> None:
    _refuse_beyond(n_rows, MAX_RELATED_ROWS, "rows or groups", "Shrink parts of the table apart.")


def _checked_labels(names: Sequence[Any], columns: Columns) -> tuple[Labels, ...]:
    for name in names:
        count = len(columns[name].coded[0])
        _refuse_beyond(count, MAX_LEVELS, f"levels of {name!r}", "Merge the rare ones.")
    return tuple(Labels.of(columns[name]) for name in names)


def _level_effects(effects: Effects, labels: Sequence[Labels]) -> list[list[Any]]:
    """A line for each level: its column, its label, its effect and the error of that."""
    lines, places = [], effects.by_relation()
    for relation in effects.relations:
        if not relation.axes and relation.label is not None and relation.label < len(labels):
            own, place = labels[relation.label], places[relation.name][1]
            levels = np.fromiter(own.codes, object, len(own.codes))[relation.blocks[0].keys]
            rows = zip(levels, effects.means[place], effects.sds[place], strict=True)
            lines += [[own.name, *row] for row in rows]
    return lines


@dataclass(frozen=True, eq=False)
class Layout(Stored):
    """Reads where each row lies. The last coordinate is the log of its size."""

    labels: tuple[Labels, ...]
    axes: tuple[Any, ...]
    are_dates: bool
    size_column: int
    usual_sizes: Array  # for each level of the first label, and last for any other

    def __call__(self, columns: Columns, X: Array) -> Positions:
        if self.axes and not self.are_dates and (first := columns[self.axes[0]]).is_from_arrow:
            columns = {**columns, first.name: Column.of(first.name, first.numbers())}
        labels = _codes(self.labels, columns, len(X))
        axes = [columns[name].quantities() for name in self.axes]
        if self.axes and len(X) and not (first := columns[self.axes[0]]).missing.all():
            first.days() if self.are_dates else first.numbers()  # either fails on the other kind
        size = log_sizes(X[:, self.size_column])
        usual = self.usual_sizes[
            np.minimum(labels[:, 0], len(self.usual_sizes) - 1) if self.labels else -1
        ]
        return Positions(labels, np.column_stack([*axes, np.where(np.isnan(size), usual, size)]))


def log_sizes(sizes: Array) -> Array:
    return np.log(np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan))


@dataclass(frozen=True, eq=False)
class Related(Stored):
    """`model` is None if the rows show no relation. The plain estimator then serves them."""

    layout: Layout
    effects: Effects
    model: Means | Rates | None
    memory: Memory
    ids: tuple[Labels, ...]
    fitted_ids: Indices
    first_covariate: int
    size_variance: float  # what an unknown size leaves open
    variances: dict[Any, float]

    @staticmethod
    def of(reader: Reader, plain: Any, columns: Columns, X: Array, follows_size: bool) -> Related:
        roles, model = reader.roles, Rates(plain) if reader.family else Means(plain)
        layout, usable = _layout(reader, columns, X), model.usable(X)
        at, first = layout(columns, X), reader.n_leading if plain._uses_covariates else X.shape[1]
        numbers = np.hstack([X, at.coordinates[:, :-1]])
        order = in_order(at.labels, numbers)  # so that the probes do not depend on the table's
        rows = order[usable[order]]
        seen, covariates = Positions(at.labels[rows], at.coordinates[rows]), X[rows, first:]
        sizes = by_size(SIZE, seen, len(layout.axes)) * follows_size
        fit = Fit([*_relations(roles, layout, seen), *sizes], seen, covariates)
        left_out, origin, scale = model.related(fit, X[rows])
        unrelated = fit.with_last(len(sizes), seen, covariates).leaving_out(
            left_out.problem.x, left_out.problem.noise, robust=False
        )
        effects = left_out.effects.in_units(origin, scale)
        ids = tuple(
            Labels.of(columns[name]) for name in roles.names.get("id", roles.names.get("by", ()))
        )
        centers = np.empty((len(X), 2))
        centers[rows] = [origin, 0] + left_out.centers * [scale, scale**2]
        memory = _memory(reader, at.labels[usable], numbers[usable], centers[usable])
        variances = effects.spreads(fit.design) | {OWN: float(effects.variances[-1])}
        variances.pop(SIZE, None)
        related = Related(
            layout,
            effects,
            model,
            memory,
            ids,
            _distinct_ids(ids, columns, len(X))[usable],
            first,
            _size_variance(effects, layout, seen) if sizes else 0.0,
            variances,
        )
        gain = left_out.log_density - unrelated.log_density
        if len(fit.relations) == len(sizes) or gain < _LEAST_GAIN:
            return replace(related, model=None)
        return replace(related, model=model.fitted(related(columns, X), left_out.has_heavy_tails))

    def __call__(self, columns: Columns, X: Array) -> Array:
        """`X`, and each row's centre and the variance of that."""
        at, covariates = self.layout(columns, X), X[:, self.first_covariate :]
        centers = self._recalled(columns, X, at)
        if len(new := np.flatnonzero(np.isnan(centers[:, 0]) & ~np.isnan(covariates.sum(axis=1)))):
            centers[new] = self.effects.centers(
                Positions(at.labels[new], at.coordinates[new]), covariates[new]
            )
            centers[new, 1] += self.size_variance * np.isnan(
                log_sizes(X[new, self.layout.size_column])
            )
        return np.hstack([X, centers])

    def _recalled(self, columns: Columns, X: Array, at: Positions) -> Array:
        """The centres of fitted rows, and NaN for the others. A row without data is never one."""
        centers = np.full((len(X), 2), np.nan)
        rows = np.flatnonzero(cast(Means | Rates, self.model).usable(X))
        labels, numbers = at.labels[rows], np.hstack([X, at.coordinates[:, :-1]])[rows]
        if self.ids:
            place = _positions_among(_codes(self.ids, columns, len(X))[rows], self.fitted_ids)
            is_known = (place >= 0) & self.memory.agrees(
                place, labels, numbers, self.first_covariate
            )
            centers[rows[is_known]] = self.memory.results[place[is_known]]
        elif (fitted := self.memory.recall(labels, numbers)) is not None:
            centers[rows] = fitted
        elif self.memory.holds(labels, numbers):
            Finding("part_of_fit", ()).warn()
        return centers

    def effect_lines(self) -> list[list[Any]]:
        return _level_effects(self.effects, self.layout.labels)


def _memory(reader: Reader, labels: Indices, numbers: Array, centers: Array) -> Memory:
    spreads = np.ma.masked_invalid(numbers[:, 2:]).std(axis=0).filled(0)
    errors = np.zeros(len(numbers))  # counts are exact
    if not reader.family:
        errors = np.nan_to_num(reader.observed(numbers[:, : reader.n_leading])[:, 1], posinf=0)
    tolerance = _ROUNDING * np.append([1, 1], spreads)
    return Memory(labels, numbers, tolerance, errors, centers)


def _layout(reader: Reader, columns: Columns, X: Array) -> Layout:
    roles, named = reader.roles, reader.roles.names.get
    many = reader.covariates.many if reader.covariates else ()
    periods = named("time", ()) * ("series" in roles)
    labels = _checked_labels([*named("series", ()), *named("groups", ()), *many, *periods], columns)
    if periods:
        labels = (*labels[:-1], labels[-1].by_days(columns[periods[0]]))
    size_column = 2 if reader.within or ("n" in roles and not reader.family) else 1
    size, axes = log_sizes(X[:, size_column]), (*named("time", ()), *named("location", ()))
    level, known = (
        labels[0](columns[labels[0].name]) if labels else -np.ones(len(X), np.intp),
        ~np.isnan(size),
    )
    n_levels, overall = len(labels[0].codes) if labels else 0, size[known].mean()
    count, total = (
        np.bincount(level[known] + 1, each, n_levels + 1)[1:] for each in (None, size[known])
    )
    usual = np.append(np.where(count > 0, total / np.maximum(count, 1), overall), overall)
    return Layout(labels, axes, bool(axes) and columns[axes[0]].holds_times, size_column, usual)


def _relations(roles: Roles, layout: Layout, at: Positions) -> list[Relation]:
    names = [each.name for each in layout.labels]
    if "series" in roles:
        names[-1] = f"{names[-1]} (each period)"
    relations = [each for index, name in enumerate(names) for each in in_levels(name, at, index)]
    if "series" in roles:
        relations += in_time(layout.axes[0], at, 0, 0)
        relations += in_time(layout.axes[0], at, None, 0, power=1.0)
    elif "time" in roles:
        relations += in_time(layout.axes[0], at, None, 0)
    if "location" in roles:
        axes = len(layout.axes) - 2, len(layout.axes) - 1
        count = len(np.unique(at.coordinates[:, axes] @ [1, 1j]))
        _refuse_beyond(count, MAX_LOCATIONS, "locations", "Round the coordinates.")
        relations += in_space(" and ".join(map(str, layout.axes[-2:])), at, axes)
    return relations


def _size_variance(effects: Effects, layout: Layout, at: Positions) -> float:
    curve, place = effects.relations[-1], effects.by_relation()[SIZE][1]
    usual = at.coordinates.copy()
    usual[:, -1] = layout.usual_sizes[at.labels[:, 0] if layout.labels else -1]
    own, guessed = (
        sparse.hstack([design for design, _ in curve.designs(Positions(at.labels, each))])
        @ effects.means[place]
        for each in (at.coordinates, usual)
    )
    return float(np.mean((own - guessed) ** 2))


def _distinct_ids(ids: Sequence[Labels], columns: Columns, n_rows: int) -> Indices:
    codes = _codes(ids, columns, n_rows)
    if ids:
        is_repeat = _positions_among(codes, codes) != np.arange(n_rows)
        columns[ids[0].name].reject(
            is_repeat, "the id of another row too", "Name columns in id= that tell all rows apart."
        )
    return codes


def _positions_among(codes: Indices, fitted: Indices) -> Indices:
    """The position of each line in `fitted`, or -1."""
    key = number_distinct(*np.vstack([fitted, codes]).T)
    position = np.full(key.max() + 1, -1)
    position[key[: len(fitted)]] = np.arange(len(fitted))
    return position[key[len(fitted) :]]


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
        raters, (groups, arguments) = _checked_labels(roles.raters, columns), _parts(roles, cells)
        require_replicates(roles, groups)
        labels = _codes(raters, columns, length(cells.keys))[cells.n_rows > 0]
        adjustment, moments = Adjustment.of(
            roles.raters, arguments[0], labels, *arguments[1:], groups.is_binary
        )
        keys = read_columns(groups.keys, roles.names["by"])
        by, raw = tuple(map(Labels.of, keys.values())), _marks(groups, *arguments[:2], labels)
        errors = np.sqrt(adjustment.effects.variances[-1] / np.maximum(raw[:, 1], 1))
        # Labels are not rounded, but the order of a sum may change its last digits.
        is_number = np.arange(2, raw.shape[1]) < raw.shape[1] - len(raters)
        spreads = is_number * _ROUNDING * raw[:, 2:].std(axis=0) + 1e-9 * abs(raw[:, 2:]).max(
            axis=0
        )
        tolerance = np.append([_ROUNDING, 0], spreads)
        memory = Memory(_codes(by, keys, len(raw)), raw, tolerance, errors, moments.packed())
        numbers = tuple(name for name in roles.names["adjust"] if name not in roles.raters)
        adjusted = replace(groups, adjusted=GroupMoments.unpacked(memory.results))
        return Adjuster(by, raters, numbers, adjustment, memory), adjusted

    def __call__(self, roles: Roles, cells: Groups) -> Groups:
        groups, (scatter, group, n_groups) = _parts(roles, cells)
        codes = _codes(self.by, read_columns(groups.keys, roles.names["by"]), n_groups)
        labels = _codes(self.raters, read_columns(cells.keys, roles.raters), length(cells.keys))
        labels = labels[cells.n_rows > 0]
        if (
            fitted := self.memory.recall(codes, _marks(groups, scatter, group, labels))
        ) is not None:
            return replace(groups, adjusted=GroupMoments.unpacked(fitted))
        moments = self.adjustment.moments(scatter, labels, group, n_groups)
        return replace(groups, adjusted=moments)

    @property
    def variances(self) -> dict[Any, float]:
        effects = self.adjustment.effects
        named = {OWN if name is None else name: v for name, (v, _) in effects.by_relation().items()}
        return named | {NOISE: float(effects.variances[-1])}

    def effect_lines(self) -> list[list[Any]]:
        effects = self.adjustment.effects
        rotation, size = effects.basis.rotation, effects.basis.size
        slopes, errors = rotation @ effects.means[1:size], rotation @ effects.draws[1:size]
        known = np.where(rotation.any(axis=1), 1, np.nan)  # a constant has no slope
        sds = np.sqrt((errors**2).mean(axis=1))
        lines = zip(self.numbers, known * slopes, known * sds, strict=True)
        return [[name, None, *rest] for name, *rest in lines] + _level_effects(effects, self.raters)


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
