"""Bayes' rule under a fitted mixture prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.data.rows import Rows
from .._core.mixtures.prior import LOG_ROOT_TWO_PI, OUTLIER_ROWS, MixturePrior, posterior
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.utils.arrays import Array
from .._stored import Stored
from ._location_scale import LocationScale
from ._shift import posterior_shift

# Larger tables need the speed, and rounding stays far below their statistical error.
_MAX_DOUBLE_PRECISION_ROWS = 200_000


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


@dataclass(frozen=True, eq=False)
class BayesRule(Stored):
    """The posterior when ``(mu - location) / scale`` follows `prior`."""

    prior: MixturePrior
    floor: DensityFloor
    location_scale: LocationScale
    n_training_rows: int

    @property
    def n_components(self) -> int:
        return len(self.prior.weights) + 1

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        location, scale = self.location_scale(rows)
        x, sigma = (rows.x - location) / scale, rows.sigma / scale
        shift, slope = floored_shift(
            self.prior, self.floor, x, sigma, self.n_training_rows > _MAX_DOUBLE_PRECISION_ROWS
        )
        return scale * shift, slope

    def center(self, covariates: Array) -> Array:
        blank = np.full(len(covariates), np.inf)
        location, scale = self.location_scale(Rows(x=blank, sigma=blank, covariates=covariates))
        return location + scale * self.prior.mean

    def posterior(self, rows: Rows) -> RowMixtures:
        location, scale = self.location_scale(rows)
        x, sigma = (rows.x - location) / scale, rows.sigma / scale
        mixtures, log_density = posterior(self.prior, x, sigma)
        if rows.covariates.shape[1]:
            # An error in the location passes into the estimate as far as the row is shrunk.
            shrinkage = np.clip(1 - mixtures.variance() / sigma**2, 0, 1)
            added = shrinkage**2 * self.location_scale.location_variance(rows.covariates) / scale**2
            mixtures = replace(mixtures, scales=np.sqrt(mixtures.scales**2 + added))
        share = self.floor.prior_share(log_density, sigma)
        if (far := share < 1).any():
            flat = RowMixtures.normal(np.where(far, x, 0), np.where(far, sigma, 1))
            mixtures = RowMixtures.blend([mixtures, flat], [share, 1 - share])
        return mixtures.affine(location, scale)


def floored_shift(
    prior: MixturePrior, floor: DensityFloor, x: Array, sigma: Array, rough: bool = False
) -> tuple[Array, Array]:
    shift, slope, log_density = posterior_shift(prior, x, sigma, rough=rough)
    share = floor.prior_share(log_density, sigma)
    floored = share * shift
    # Below the floor the share is proportional to the density, so it has a slope of its own.
    return floored, share * slope + (share < 1) * floored * shift / sigma**2
