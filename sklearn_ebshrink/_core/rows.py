"""Checked columns, and the change of units that every fit starts with."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_CACHED_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class Rows:
    """Estimates, their standard errors and their covariates.

    Attributes
    ----------
    x, sigma : ndarray of shape (n_rows,)
        The estimates and their standard errors.
    covariates : ndarray of shape (n_rows, n_covariates)
        It has no columns when there are none.
    """

    x: Array
    sigma: Array
    covariates: Array

    @staticmethod
    def plain(x: Array, sigma: Array) -> Rows:
        """Make rows without covariates."""
        return Rows(x, sigma, np.empty((len(x), 0)))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def weights(self) -> Array:
        """How many rows each entry stands for."""
        return np.broadcast_to(1.0, len(self))


@dataclass(frozen=True)
class Units:
    """The map ``user's x = origin + scale * standard x``."""

    origin: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, rows: Rows, origin: float | None = None) -> Units:
        """Centre on the median `x`, unless `origin` is given, and scale by the median sigma.

        The scale takes the sign of the skew. Data and their mirror image then have the same
        standard form, so no grid or solver has to be symmetric.
        """
        if origin is None:
            origin = float(np.median(rows.x))
        sign = 1.0 if rows.x.mean() >= origin else -1.0
        return cls(origin, sign * float(np.median(rows.sigma)))

    def standardize(self, rows: Rows) -> Rows:
        if self == Units():
            return rows
        x, sigma = np.empty(len(rows)), np.empty(len(rows))
        for start in range(0, len(rows), _CACHED_ROWS):
            block = slice(start, start + _CACHED_ROWS)
            x[block] = (rows.x[block] - self.origin) / self.scale
            noise = np.divide(rows.sigma[block], abs(self.scale), out=sigma[block])
            # Beyond these limits a row is as good as exact or blank, and powers of sigma overflow.
            np.clip(noise, 1e-30, 1e30, out=noise, where=(noise > 0) & (noise < np.inf))
        return Rows(x, sigma, rows.covariates)

    def restore(self, x: Any) -> Any:
        return self.origin + self.scale * x


@dataclass(frozen=True, eq=False)
class Training:
    """What an estimator is fitted on.

    Attributes
    ----------
    rows : Rows
        The usable rows, in standard units: finite, with positive sigma.
    units : Units
        The way back to the user's units.
    usable : ndarray of bool
        Which rows of the user's ``X`` they are.
    """

    rows: Rows
    units: Units
    usable: Mask
