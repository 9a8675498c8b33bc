"""From the user's table to the array that the estimator takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.data.table import MIN_ROWS
from .._core.noise.groups import GroupNoise
from .._core.utils.arrays import Array
from .._stored import Stored
from ..combining import RegressorShrinker
from ._columns import Column
from ._covariates import Covariates
from ._frames import read_columns
from ._groups import Groups
from ._level_effects import Observations
from ._roles import Roles


@dataclass(frozen=True, eq=False)
class Reader(Stored):
    """It reads an eager table, or :class:`Groups`.

    Groups become successes and trials if there is a `family`, or else means and standard errors if
    there is a `noise`, or else stay moments.
    """

    roles: Roles
    family: str | None = None
    noise: GroupNoise | None = None
    covariates: Covariates | None = None
    needs_binary: bool = False

    @staticmethod
    def of(roles: Roles, data: Any, estimator: Any) -> Reader:
        """One that has no covariates yet."""
        family = getattr(estimator, "family", None)
        reader = Reader(roles, family, needs_binary=isinstance(data, Groups) and bool(family))
        if isinstance(data, Groups) and not family:
            reader = replace(reader, noise=GroupNoise.of(data.moments, "pooled"))
        return reader

    def with_covariates(self, columns: Sequence[Column], leading: Array, estimator: Any) -> Reader:
        if not columns or Observations.of(leading, self.family).informative.sum() < MIN_ROWS:
            return self  # with too few rows, the estimator says what is lacking
        inner = getattr(estimator, "shrinker", None) or estimator
        is_regressor = isinstance(inner, RegressorShrinker)
        encoders = Covariates.of(columns, leading, self.family, is_regressor)
        if encoders.pooled and is_regressor:
            raise ValueError(
                f"Column {encoders.pooled[0].name!r} has too many levels for RegressorShrinker, "
                "which could read a row's own value from its level's mean. Use the default."
            )
        return replace(self, covariates=encoders)

    @property
    def labels(self) -> list[str]:
        """What to call the array's columns in messages."""
        labels = self.roles.leading_labels
        if self.roles.form == "values":
            labels = [
                f"the mean of {labels[0]}",
                f"the {'size' if self.family else 'error'} of each group",
            ]
        return labels + [f"column {name!r}" for name in self.sources]

    @property
    def sources(self) -> list[Any]:
        """The name behind each column of covariates."""
        return self.covariates.sources if self.covariates else []

    @property
    def pooled_positions(self) -> tuple[int, ...]:
        """Among the covariates, of which they are the last."""
        width = sum(each.width for each in self.covariates.pooled) if self.covariates else 0
        return tuple(range(len(self.sources) - width, len(self.sources)))

    def __call__(self, data: Any) -> Array:
        return self.encode(*self.read(data))

    def encode(self, leading: Array, columns: Mapping[Any, Column]) -> Array:
        return (
            np.hstack([leading, self.covariates(columns, leading)]) if self.covariates else leading
        )

    def read(self, data: Any) -> tuple[Array, dict[Any, Column]]:
        """The array's columns that come before the covariates, and the table's own columns."""
        if not isinstance(data, Groups):
            columns = read_columns(data, self.roles.columns)
            return self.roles.numbers(columns), columns
        if self.needs_binary and not data.is_binary:
            raise ValueError(
                f"Column {self.roles.measured[0]!r} must hold 0 and 1, as it did in fit."
            )
        moments = data.moments
        if self.family:
            leading = moments.successes
        elif self.noise:
            leading = np.column_stack([moments.mean, self.noise.sigma(moments)])
        else:
            leading = moments.packed()
        return leading, read_columns(data.keys, self.roles.covariates)


def require_replicates(roles: Roles, groups: Groups) -> None:
    by, moments = ", ".join(map(repr, roles.names["by"])), groups.moments
    if (count := np.count_nonzero(moments.count)) < MIN_ROWS:
        raise ValueError(f"At least {MIN_ROWS} groups need a value, but {by} has {count} of those.")
    if not moments.squares.any():
        raise ValueError(
            f"No group of {by} holds two different values of {roles.measured[0]!r}, so the noise "
            "cannot be told from the signal. If the rows are means already, name estimate= and se=."
        )
