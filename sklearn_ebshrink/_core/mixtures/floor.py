"""The least density that a fitted prior gives to any row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array
from .prior import LOG_ROOT_TWO_PI, OUTLIER_ROWS


@dataclass(frozen=True)
class DensityFloor(Stored):
    """The least marginal density that a row is given.

    Where the prior explains a row less well than this, the rest of the row's posterior comes
    from a flat prior. Other rows get Bayes' rule exactly, and far rows stay where they are.
    """

    log_mass: float
    spread: float

    @staticmethod
    def for_table(n_rows: float, spread: float) -> DensityFloor:
        """A hundredth of one row's mass, spread as widely as the data."""
        return DensityFloor(float(np.log(OUTLIER_ROWS / n_rows)), spread)

    def log_density(self, sigma: Array) -> Array:
        return self.log_mass - LOG_ROOT_TWO_PI - 0.5 * np.log(sigma**2 + self.spread**2)

    def prior_share(self, log_density: Array, sigma: Array) -> Array:
        """The probability left to the fitted prior: one unless the row is below the floor."""
        share, shortfall = np.ones(len(sigma)), log_density - self.log_density(sigma)
        return np.exp(shortfall, out=share, where=shortfall < 0)


NO_FLOOR = DensityFloor(-np.inf, 0.0)
