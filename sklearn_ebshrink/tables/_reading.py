"""From the user's table, or its groups of raw rows, to the array that the estimator takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.data.table import MIN_ROWS
from .._core.findings import Terms
from .._core.noise.groups import GroupMoments, GroupNoise
from .._core.noise.small_samples import AMPLE_SIZE
from .._core.utils.arrays import Array, Mask
from .._stored import Stored
from ..counts import Hidden
from ..ensemble import RegressorShrinker
from ..groups import Observations
from ..noise import StabilizedShrinker
from ._columns import Column
from ._covariates import Covariates
from ._frames import read_columns
from ._groups import Groups
from ._roles import FAMILIES, Roles


@dataclass(frozen=True, eq=False)
class Reader(Stored):
    """It reads an eager table, or :class:`Groups`.

    Groups become successes and trials if there is a `family`, means and standard errors if there is
    a `noise`, and also sizes if there is a variance `within`. Otherwise they stay moments.
    """

    roles: Roles
    family: str | None = None
    noise: GroupNoise | None = None
    covariates: Covariates | None = None
    needs_binary: bool = False
    within: GroupNoise | None = None  # of rows with a size, by which levels are judged

    @staticmethod
    def of(roles: Roles, data: Any, estimator: Any) -> Reader:
        """One that has no covariates yet."""
        family, is_raw = getattr(estimator, "family", None), roles.form == "values"
        reader = Reader(roles, family, needs_binary=is_raw and bool(family))
        if family or not (is_raw or ("n" in roles and (roles.covariates or "bounds" in roles))):
            return reader
        moments = data.moments if is_raw else _moments(reader.read(data)[0])
        moments = GroupMoments(
            *(each[~np.isnan(moments.mean + moments.squares)] for each in vars(moments).values())
        )
        if not moments.squares.any():
            if not isinstance(estimator, StabilizedShrinker):
                raise ValueError("With bounds=, some row needs n= above 1 and a positive spread.")
            return reader
        if isinstance(estimator, StabilizedShrinker):
            return replace(reader, within=GroupNoise.of(moments, "pooled"))
        are_large = "bounds" in roles and np.median(moments.count) >= AMPLE_SIZE
        return replace(reader, noise=GroupNoise.of(moments, "moderated" if are_large else "pooled"))

    def observed(self, leading: Array) -> Array:
        """The estimates and standard errors, or the counts, by which levels are judged."""
        if (size := len(self.roles.measured)) > 1:
            return leading[:, [0, size]]
        if "suppressed" in self.roles:
            count, exposure = leading.T
            hidden = Hidden(*self.roles.settings["suppressed"])
            rate = hidden.pooled_rate(*leading[exposure > 0].T)
            return np.column_stack([hidden.filled(count, exposure, rate), exposure])
        if self.within is None:
            return leading
        x, sigma, sizes = leading.T
        moments = GroupMoments.of_summaries(x, np.where(np.isinf(sigma), np.inf, 0), sizes)
        return np.column_stack([x, self.within.sigma(moments)])

    def with_covariates(self, columns: Sequence[Column], leading: Array, estimator: Any) -> Reader:
        leading = self.observed(leading)
        if not columns or Observations(leading[:, :2], self.family).informative.sum() < MIN_ROWS:
            return self  # with too few rows, the estimator says what is lacking
        inner = getattr(estimator, "shrinker", None) or estimator
        needs_columns = isinstance(inner, RegressorShrinker) or not self.roles.allows_relations
        encoders = Covariates.of(columns, leading, self.family, needs_columns)
        if encoders.many and needs_columns:
            raise ValueError(
                f"Column {encoders.many[0]!r} has too many levels for a column each, and related "
                "rows are not built for several estimates, RegressorShrinker, bounds=, selected= "
                "or control=. Merge the levels to 30 or fewer."
            )
        return replace(self, covariates=encoders)

    @property
    def terms(self) -> Terms:
        """What to call the array's columns in messages."""
        labels = self.roles.leading_labels[: 2 if self.noise else None]
        if self.roles.form == "values":
            labels = [
                f"the mean of {labels[0]}",
                f"the {'size' if self.family else 'error'} of each group",
                *["the size of each group"] * bool(self.within),
            ]
        return Terms(labels + [f"column {name!r}" for name in self.sources], self.roles.named)

    @property
    def n_leading(self) -> int:
        """How many columns of the array come before the covariates."""
        return len(self.terms.labels) - len(self.sources)

    def lacks_covariates(self, X: Array) -> Mask:
        return np.isnan(X[:, self.n_leading :].sum(axis=1))

    @property
    def sources(self) -> list[Any]:
        """The name behind each column of covariates."""
        return self.covariates.sources if self.covariates else []

    def __call__(self, data: Any) -> Array:
        return self.encode(*self.read(data))

    def encode(self, leading: Array, columns: Mapping[Any, Column]) -> Array:
        return (
            np.hstack([leading, self.covariates(columns, leading)]) if self.covariates else leading
        )

    def _with_forecasts(self, leading: Array, columns: Mapping[Any, Column]) -> Array:
        """Mark the rows with no data as having no information, so that they get a forecast.

        A row that has no label, time, place or covariate either is a blank line, and stays NaN.
        """
        is_blank_line = np.all([columns[name].missing for name in self.roles.descriptions], axis=0)
        is_empty = np.isnan(leading[:, 0]) & ~is_blank_line
        if "suppressed" in self.roles:
            is_empty &= np.isnan(leading[:, 1])
        blank = [0, 0] if self.roles.form in FAMILIES else [np.nan, np.inf, 0][: leading.shape[1]]
        return np.where(is_empty[:, np.newaxis], blank, leading)

    def read(self, data: Any) -> tuple[Array, dict[Any, Column]]:
        """The array's columns that come before the covariates, and the table's own columns."""
        if not isinstance(data, Groups):
            columns = read_columns(data, self.roles.columns)
            self.roles.check_clocks(columns)
            leading = self.roles.numbers(columns)
            if self.roles.has_relations:
                leading = self._with_forecasts(leading, columns)
            if self.noise:
                moments = _moments(leading)
                sigma = self.noise.sigma(moments) + 0 * moments.squares
                leading = np.column_stack([leading[:, 0], sigma])
            return leading, columns
        if self.needs_binary and not data.is_binary:
            raise ValueError(
                f"Column {self.roles.measured[0]!r} must hold 0 and 1, as it did in fit."
            )
        moments = data.moments
        if self.family:
            leading = data.counts
        elif self.noise:
            leading = np.column_stack([moments.mean, self.noise.sigma(moments)])
        else:
            leading = moments.summaries if self.within else moments.packed()
        return leading, read_columns(data.keys, self.roles.keys)


def _moments(leading: Array) -> GroupMoments:
    """From means, standard errors and sizes. A single value needs no standard error."""
    x, sigma, size = leading.T
    is_missing = np.isnan(sigma := np.where(size <= 1, np.nan_to_num(sigma, posinf=np.inf), sigma))
    moments = GroupMoments.of_summaries(x, sigma, size)
    return replace(moments, squares=np.where(is_missing, np.nan, moments.squares))
