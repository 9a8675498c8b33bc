"""What a fit produces: a frozen rule that maps each row to its shrunk mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..._stored import Stored
from ..data.rows import Rows
from ..data.units import Units
from ..utils.arrays import Array


class Rule(Protocol):
    """A fitted shrinkage rule. Each row's result depends on that row alone.

    Any object with these two methods will do. It works in standard units, and must be picklable
    for the estimator to be.
    """

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        """Return ``estimate - x`` and its derivative in `x`, for finite, positive sigma."""

    def center(self, covariates: Array) -> Array:
        """Return the estimate for rows that carry no information."""


@dataclass(frozen=True, eq=False)
class RescaledRule(Stored):
    """A rule fitted in standard units, applied in the user's."""

    standard: Rule
    units: Units

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        shift, slope = self.standard.shift(self.units.standardize(rows))
        return self.units.scale * shift, slope

    def center(self, covariates: Array) -> Array:
        return self.units.restore(self.standard.center(covariates))


def stein_risk(sigma: Array, shift: Array, slope: Array) -> Array:
    """Stein's unbiased estimate of the squared error of ``x + shift``."""
    return sigma**2 * (1 + 2 * slope) + shift**2
