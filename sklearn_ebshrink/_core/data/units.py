"""The change of units that every fit starts with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Indices, Mask
from ..utils.blocks import slices
from .rows import Rows

# Beyond these limits a row is as good as exact or blank, and powers of sigma overflow.
SIGMA_LIMITS = (1e-30, 1e30)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Units(Stored):
    """The map ``user's x = origin + scale * standard x``.

    Attributes
    ----------
    origin : float
        The user's value of `x` that is zero in standard units.
    scale : float
        The user's size of one standard unit. It may be negative.
    """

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
        """Return `rows` in standard units, with their own copies of `x` and sigma."""
        x, sigma = np.empty(len(rows)), np.empty(len(rows))
        for block in slices(len(rows)):
            x[block] = (rows.x[block] - self.origin) / self.scale
            noise = np.divide(rows.sigma[block], abs(self.scale), out=sigma[block])
            np.clip(noise, *SIGMA_LIMITS, out=noise, where=(noise > 0) & (noise < np.inf))
        offset = None if rows.offset is None else rows.offset / self.scale
        return replace(rows, x=x, sigma=sigma, offset=offset)

    def restore(self, x: Any) -> Any:
        """Return a standard value of `x` or of a mean in the user's units."""
        return self.origin + self.scale * x


@dataclass(frozen=True)
class UserUnits(Units):
    """No change, for an estimator that hands its rows on to others."""

    def standardize(self, rows: Rows) -> Rows:
        return rows


@dataclass(frozen=True)
class Dependence(Stored):
    """Whether the mean and the spread of the prior may depend on sigma.

    Where sigma has degrees of freedom, `on_true_sigma` makes the prior scale with its true value.
    """

    mean: bool = True
    spread: bool = True
    on_true_sigma: bool = False


ANY_DEPENDENCE = Dependence()


@dataclass(frozen=True, eq=False)
class Training(Stored):
    """What an estimator is fitted on.

    Attributes
    ----------
    rows : Rows
        The usable rows, in standard units: finite, with positive sigma.
    units : Units
        The way back to the user's units.
    usable : ndarray of bool
        Which rows of the user's ``X`` they are.
    dependence : object
        Its flags ``mean`` and ``spread`` say whether these may depend on sigma. An ensemble
        turns them off when sigma carries the noise of `x`.
    shared : dict
        Results that the candidates of an ensemble, fitted on the same rows, keep for each other.
    """

    rows: Rows
    units: Units
    usable: Mask
    dependence: Dependence = ANY_DEPENDENCE
    shared: dict[Any, Any] = field(default_factory=dict)

    def subset(self, positions: Indices) -> Training:
        """Return the same for some of the rows, whose `positions` are in ascending order."""
        usable = np.zeros(len(self.usable), dtype=bool)
        usable[np.flatnonzero(self.usable)[positions]] = True
        return replace(self, rows=self.rows[positions], usable=usable, shared={})

    def once(self, name: str, compute: Callable[[], Result]) -> Result:
        """Return what `compute` gives, which candidates on the same rows then share by `name`."""
        key = name, self.units, self.dependence, self.rows.covariates.shape
        if key not in self.shared:
            self.shared[key] = compute()
        return self.shared[key]
