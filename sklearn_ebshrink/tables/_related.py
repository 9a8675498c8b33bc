"""The roles that relate rows: from their columns to each row's centre."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._core.base.shrinker import BaseShrinker
from .._core.findings import Finding
from .._core.related.formula import RelatedRoles
from .._core.related.memory import Memory
from .._core.related.positions import Positions
from .._core.related.relations import distinct_sites
from .._core.utils.arrays import Array, Indices, Mask
from .._stored import Stored
from ..counts import AutoCountShrinker
from ..groups import CenteredShrinker, RelatedFit, noise_models
from ._columns import Column
from ._labels import (
    ROUNDING,
    Columns,
    EffectLine,
    Labels,
    check_locations,
    checked_labels,
    codes_of,
    effect_lines,
    positions_among,
)
from ._reading import Reader
from ._roles import Roles

Plain = BaseShrinker | AutoCountShrinker


@dataclass(frozen=True, eq=False)
class Layout(Stored):
    """Reads where each row lies."""

    labels: tuple[Labels, ...]  # any series comes first, and its periods last
    axes: tuple[Hashable, ...]  # any time, and then any two coordinates
    are_dates: bool
    first_covariate: int

    @classmethod
    def of(cls, reader: Reader, columns: Columns, first_covariate: int) -> Self:
        roles, named = reader.roles, reader.roles.names.get
        many = reader.covariates.many if reader.covariates else ()
        periods = named("time", ()) * ("series" in roles)
        labels = checked_labels(
            [*named("series", ()), *named("groups", ()), *many, *periods], columns
        )
        if periods:
            labels = (*labels[:-1], labels[-1].by_days(columns[periods[0]]))
        axes = (*named("time", ()), *named("location", ()))
        return cls(labels, axes, bool(axes) and columns[axes[0]].holds_times, first_covariate)

    def __call__(self, columns: Columns, X: Array) -> Positions:
        """Return the rows' positions, but for their sizes."""
        if self.axes and not self.are_dates and (first := columns[self.axes[0]]).is_from_arrow:
            columns = {**columns, first.name: Column.of(first.name, first.numbers())}
        axes = np.reshape(
            [columns[name].quantities() for name in self.axes], (len(self.axes), len(X))
        )
        if self.axes and len(X) and not (first := columns[self.axes[0]]).missing.all():
            first.days() if self.are_dates else first.numbers()  # either fails on the other kind
        labels, covariates = codes_of(self.labels, columns, len(X)), X[:, self.first_covariate :]
        return Positions.of(labels, axes.T, covariates)

    def meanings(self, roles: Roles) -> RelatedRoles:
        names = [each.name for each in self.labels]
        if "series" in roles:
            names[-1] = f"{names[-1]} (each period)"
        time = str(self.axes[0]) if "time" in roles else None
        location = " and ".join(map(str, self.axes[-2:])) if "location" in roles else None
        return RelatedRoles(names, "series" in roles, time, location)


@dataclass(frozen=True, eq=False)
class FittedRows(Stored):
    """Knows the fitted rows again: by their `ids`, or else as a whole table."""

    memory: Memory
    ids: tuple[Labels, ...]
    fitted_ids: Indices

    def centers(
        self, columns: Columns, X: Array, at: Positions, informs: Mask, first: int
    ) -> Array:
        """Return the centres of fitted rows, and NaN for the others.

        Only a row that `informs` can be one. Known by its id, it must agree from column `first` on.
        """
        centers, rows = (
            np.full((len(X), self.memory.results.shape[1]), np.nan),
            np.flatnonzero(informs),
        )
        labels, numbers = at.labels[rows], np.hstack([X, at.coordinates])[rows]
        if self.ids:
            place = positions_among(codes_of(self.ids, columns, len(X))[rows], self.fitted_ids)
            is_known = (place >= 0) & self.memory.agrees(place, labels, numbers, first)
            centers[rows[is_known]] = self.memory.results[place[is_known]]
        elif (fitted := self.memory.recall(labels, numbers)) is not None:
            centers[rows] = fitted
        elif self.memory.holds(labels, numbers):
            Finding("part_of_fit", ()).warn()
        return centers


@dataclass(frozen=True, eq=False)
class Related(Stored):
    layout: Layout
    fit: RelatedFit
    fitted_rows: FittedRows

    @classmethod
    def of(
        cls, reader: Reader, plain: Plain, columns: Columns, X: Array, follows_size: bool
    ) -> Self:
        """`plain` was fitted to `X` without the relations."""
        roles = reader.roles
        layout = Layout.of(
            reader, columns, reader.n_leading if plain._uses_covariates else X.shape[1]
        )
        informs = noise_models(plain, follows_size)[0].informs(plain._read(X))
        ids = tuple(Labels.of(columns[n]) for n in roles.names.get("id", roles.names.get("by", ())))
        fitted_ids, at, X = (
            _distinct_ids(ids, columns, len(X))[informs],
            layout(columns, X)[informs],
            X[informs],
        )
        if "location" in roles:
            check_locations(len(distinct_sites(at.coordinates[:, -2:])))
        fit, centers = RelatedFit.of(plain, follows_size, layout.meanings(roles), at, X)
        memory = _memory(reader, at.labels, np.hstack([X, at.coordinates]), centers)
        return cls(layout, fit, FittedRows(memory, ids, fitted_ids))

    @property
    def share(self) -> float:
        """That of the posterior which uses the relations."""
        return self.fit.share

    @property
    def shrinker(self) -> Plain:
        """The user's own shrinker as it was fitted about the centres, or else the plain fit."""
        return self.fit.given.shrinker if self.fit.given else self.fit.plain

    @property
    def variances(self) -> dict[Hashable, float]:
        return self.fit.variances

    def effect_lines(self) -> list[EffectLine]:
        return effect_lines(self.fit.effects, self.layout.labels)

    def for_table(self, columns: Columns, X: Array) -> tuple[CenteredShrinker, Array]:
        """Return what shrinks these rows, and the array that it takes."""
        at, fit = self.layout(columns, X), self.fit
        informs = fit.noise_models[0].informs(fit.plain._read(X))
        centers = self.fitted_rows.centers(columns, X, at, informs, self.layout.first_covariate)
        if (is_new := np.isnan(centers[:, 0]) & ~np.isnan(at.covariates.sum(axis=1))).any():
            centers[is_new] = fit.centers(at[is_new], X[is_new])
        return CenteredShrinker(fit, centers), X

    def for_shrinker(self, columns: Columns, X: Array) -> Array:
        """Return the array that :attr:`shrinker` takes."""
        return self.for_table(columns, X)[0].residuals(X) if self.fit.given else X


def _memory(reader: Reader, labels: Indices, numbers: Array, centers: Array) -> Memory:
    spreads = np.ma.masked_invalid(numbers[:, 2:]).std(axis=0).filled(0)
    errors = np.zeros(len(numbers))  # counts are exact
    if not reader.family:
        errors = np.nan_to_num(reader.observed(numbers[:, : reader.n_leading])[:, 1], posinf=0)
    return Memory(labels, numbers, ROUNDING * np.append([1, 1], spreads), errors, centers)


def _distinct_ids(ids: Sequence[Labels], columns: Columns, n_rows: int) -> Indices:
    codes = codes_of(ids, columns, n_rows)
    if ids:
        is_repeat = positions_among(codes, codes) != np.arange(n_rows)
        columns[ids[0].name].reject(
            is_repeat, "the id of another row too", "Name columns in id= that tell all rows apart."
        )
    return codes
