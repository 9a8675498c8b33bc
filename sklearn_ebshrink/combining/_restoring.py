"""Carrying a rule and its posterior back from the variance-stabilised scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.base.posterior import count_components, posterior_in_user_units
from .._core.base.rule import RescaledRule
from .._core.data.rows import Rows
from .._core.data.ties import Lattice
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.stabilizing import Stabilizer
from .._core.noise.variance_function import VarianceFunction
from .._core.utils.arrays import Array
from .._core.utils.blocks import matrix_slices
from .._stored import Stored
from ._inner import rows_for


@dataclass(frozen=True, eq=False)
class RestoredPosterior:
    """A posterior on the stabilised scale, summarised on the user's."""

    stable: RowMixtures
    function: VarianceFunction

    def variance(self) -> Array:
        weights, means, scales = self.stable.weights, self.stable.means, self.stable.scales
        mean = (weights * self.function.restored_mean(means, scales)).sum(axis=0)
        return (weights * self.function.restored_mean(means, scales, 2, mean)).sum(axis=0)

    def interval(self, coverage: float) -> Array:
        return self.function.restore(self.stable.interval(coverage))

    def exceedance(self, value: float) -> Array:
        low, high = self.function.bounds
        if not low <= value < high:
            return np.full(self.stable.weights.shape[1], float(value < low))
        return self.stable.exceedance(self.function.stabilize(np.array([value])))

    def shortfall(self, value: float) -> Array:
        low, high = self.function.bounds
        if not low < value <= high:
            return np.full(self.stable.weights.shape[1], float(value > high))
        return self.stable.shortfall(self.function.stabilize(np.array([value])))

    def false_sign_rate(self) -> Array:
        low, high = self.function.bounds
        if low < 0 < high:
            return self.stable.false_sign_rate()  # zero stays zero
        return 1 - np.maximum(self.exceedance(0), self.shortfall(0))

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        return self.function.restore(self.stable.sample(n_samples, random))


@dataclass(frozen=True, eq=False)
class StabilizedRule(Stored):
    stabilizer: Stabilizer
    inner: RescaledRule
    uses_covariates: bool
    has_posterior: bool
    lattice: Lattice  # of the stabilised rows

    @property
    def n_components(self) -> int:
        return count_components(self.inner)

    def stable_rows(self, rows: Rows) -> Rows:
        return rows_for(self.uses_covariates, self.stabilizer.stabilize(rows))

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        stable, function = self.stable_rows(rows), self.stabilizer.function
        estimate, slope = self._estimate(stable)
        stretch = np.sqrt(function(estimate)) * stable.sigma / rows.sigma
        return estimate - rows.x, (1 + slope) * stretch - 1

    def risk(self, rows: Rows) -> Array:
        """Stein's identity for a variance that follows `x`. It is approximate for small counts."""
        stable, function = self.stable_rows(rows), self.stabilizer.function
        estimate, slope = (
            self._estimate(stable)[0],
            self.lattice.stein_terms(self.inner.shift, stable)[1],
        )
        own, shrunk = np.sqrt(function(rows.x)), np.sqrt(function(estimate))
        return (estimate - rows.x) ** 2 + stable.sigma**2 * own * (2 * (1 + slope) * shrunk - own)

    def center(self, covariates: Array) -> Array:
        covariates = covariates if self.uses_covariates else covariates[:, :0]
        mean, sd = self.inner.center(covariates), np.zeros(len(covariates))
        if self.has_posterior and not self.stabilizer.function.is_constant:
            for block in matrix_slices(len(mean), self.n_components):
                blank = Rows(x=mean[block], sigma=sd[block] + np.inf, covariates=covariates[block])
                sd[block] = np.sqrt(posterior_in_user_units(self.inner, blank, False).variance())
        return self.stabilizer.function.restored_mean(mean, sd)

    def _estimate(self, stable: Rows) -> tuple[Array, Array]:
        shift, slope = self.inner.shift(stable)
        # The mean does not transform, but by Tweedie's formula the slope gives the variance too.
        sd = stable.sigma * np.sqrt(np.maximum(1 + slope, 0))
        return self.stabilizer.function.restored_mean(stable.x + shift, sd), slope
