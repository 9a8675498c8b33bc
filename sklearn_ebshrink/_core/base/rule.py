"""What a fit produces: a frozen rule that maps each row to its shrunk mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..._stored import Stored
from ..data.rows import Rows, Units
from ..data.ties import Lattice
from ..mixtures.row_mixtures import RowMixtures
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


Standard = TypeVar("Standard")


@dataclass(frozen=True, eq=False)
class RescaledRule(Stored, Generic[Standard]):
    """A rule fitted in standard units, applied in the user's. It has what `standard` has."""

    standard: Standard
    units: Units

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        shift, slope = self._rule.shift(self.units.standardize(rows))
        return self.units.scale * shift, slope

    def center(self, covariates: Array) -> Array:
        return self.units.restore(self._rule.center(covariates))

    def log_density(self, rows: Rows) -> Array:
        return self._rule.log_density(self.units.standardize(rows)) - np.log(abs(self.units.scale))

    def distribution(self, rows: Rows) -> RowMixtures:
        standard = self._rule.distribution(self.units.standardize(rows))
        return standard.affine(self.units.origin, self.units.scale)

    @property
    def n_components(self) -> int:
        return getattr(self.standard, "n_components", 1)

    @property
    def _rule(self) -> Any:
        return self.standard


class Losses(NamedTuple):
    """Each row's loss under a rule. For a squared error, also its shift and its loss unshrunk."""

    values: Array
    shifts: Array | None = None
    unshrunk: Array | None = None


Loss = Callable[[Any, Rows], Losses]


def estimate_slope(shift_slope: Array, upper_bound: bool) -> Array:
    """Return the derivative in `x` of ``x + shift``, or for an `upper_bound` its absolute value.

    SURE rewards a rule for falling as `x` rises, and a narrow kernel falls without limit at tied
    or close rows. No Bayes rule for normal noise ever falls, so the bound is SURE for all of those.
    A milder charge for gentle falls lets more searches on small tables end worse than raw.
    """
    return np.abs(1 + shift_slope) if upper_bound else 1 + shift_slope


def stein_risk(sigma: Array, shift: Array, slope: Array, upper_bound: bool = False) -> Array:
    """Return Stein's unbiased estimate of the squared error of ``x + shift``, or a bound on it."""
    return sigma**2 * (2 * estimate_slope(slope, upper_bound) - 1) + shift**2


def stein_losses(lattice: Lattice, rule: Rule, rows: Rows, upper_bound: bool = False) -> Losses:
    shift, slope = lattice.stein_terms(rule.shift, rows)
    return Losses(stein_risk(rows.sigma, shift, slope, upper_bound), shift, rows.sigma**2)


def log_losses(rule: Any, rows: Rows) -> Losses:
    """For noise that is not normal, under which Stein's identity fails."""
    return Losses(-rule.log_density(rows))
