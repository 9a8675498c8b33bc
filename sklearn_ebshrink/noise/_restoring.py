"""Carrying rules and posteriors between the user's scale and the variance-stabilised one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core.base.rule import estimate_slope
from .._core.base.stack import rows_for
from .._core.data.rows import Rows
from .._core.mixtures.row_mixtures import (
    RowMixtures,
    invert_cdf,
    quantile_bracket,
    rising_root,
)
from .._core.posteriors.methods import has_posterior
from .._core.posteriors.part import Part, PosteriorRule, Request
from .._core.posteriors.summary_grid import SummaryGrid
from .._core.utils.arrays import Array, Indices
from .._core.utils.parallel import cached
from .._stored import Stored
from ._stabilizing import Stabilizer
from ._variance_function import NORMAL_NODES, VarianceFunction


@dataclass(frozen=True, eq=False)
class RestoredDistribution:
    """A posterior on the stabilised scale, summarised on the user's."""

    stable: RowMixtures
    function: VarianceFunction

    @staticmethod
    def blend(parts: Sequence[RestoredDistribution], shares: Sequence[float]) -> Blend:
        return Blend(parts, np.array(shares))

    def mean(self) -> Array:
        return self.moment(1, 0.0)

    def variance(self) -> Array:
        return self.moment(2, self.mean())

    def quantile(self, level: float) -> Array:
        return self.function.restore(self.stable.quantile(level))

    def tails(self, value: Array | float) -> Array:
        (low, high), values = (
            self.function.bounds,
            np.broadcast_to(value, self.stable.weights.shape[1]),
        )
        stable = self.function.stabilize(values)
        # Rounding must not carry a value onto zero, or across it.
        stable = np.where((np.sign(stable) == np.sign(values)) | (values <= low), stable, values)
        below, at, above = self.stable.tails(stable).T
        # What lies beyond a bound is restored to that bound.
        at = at + below * (values == low) + above * (values == high)
        tails = np.column_stack([below * (values > low), at, above * (values < high)])
        tails[values < low], tails[values > high] = (0, 0, 1), (1, 0, 0)
        return tails

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        return self.function.restore(self.stable.sample(n_samples, random))

    def cdf_and_density(self, value: Array, rows: Indices) -> tuple[Array, Array]:
        """For values strictly inside the bounds."""
        cdf, density = self.stable.cdf_and_density(self.function.stabilize(value), rows)
        return cdf, density / np.sqrt(np.maximum(self.function(value), np.finfo(float).tiny))

    def moment(self, power: int, about: Array | float) -> Array:
        moments = self.function.restored_mean(self.stable.means, self.stable.scales, power, about)
        return (self.stable.weights * moments).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Blend:
    """A mixture of posteriors that are normal mixtures on different scales, with equal bounds."""

    parts: Sequence[RestoredDistribution]
    weights: Array

    def mean(self) -> Array:
        return self._moments[0]

    def variance(self) -> Array:
        return self._moments[1]

    @cached
    def _moments(self) -> tuple[Array, Array]:
        mean = self.weights @ [part.mean() for part in self.parts]
        return mean, self.weights @ [part.moment(2, mean) for part in self.parts]

    def tails(self, value: Array | float) -> Array:
        return np.tensordot(self.weights, [part.tails(value) for part in self.parts], 1).clip(max=1)

    def quantile(self, level: float) -> Array:
        def cdf_and_density(value: Array, rows: Indices) -> Any:
            return np.tensordot(
                self.weights, [p.cdf_and_density(value, rows) for p in self.parts], 1
            )

        mean, sd = self.mean(), np.sqrt(self.variance())
        # The moments come from three nodes, so the bracket is given room to spare.
        low, high = quantile_bracket(mean, 2 * sd, level).clip(*self.parts[0].function.bounds)
        guess = mean + sd * ndtri(level)
        guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
        result = invert_cdf(cdf_and_density, level, guess, low, high, sd)
        # Newton's method only comes near a value that has a probability of its own.
        zero = [0.0] * any(part.stable.zeros for part in self.parts)
        for atom in filter(np.isfinite, (*self.parts[0].function.bounds, *zero)):
            below, at, _ = self.tails(atom).T
            result[(below < level) & (level <= below + at)] = atom
        return result

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        draws = np.array([part.sample(n_samples, random) for part in self.parts])
        chosen = random.choice(len(draws), (1, *draws.shape[1:]), p=self.weights)
        return np.take_along_axis(draws, chosen, axis=0)[0]


def within_bounds(posterior: RowMixtures, function: VarianceFunction) -> RestoredDistribution:
    """A posterior with the same means and about the same spread, skewed away from the bounds."""
    if function.is_constant:
        return RestoredDistribution(posterior.affine(0.0, function.values[0] ** -0.5), function)
    means, sds = posterior.means.clip(*function.bounds), posterior.scales
    # A secant, since at a bound the slope of the scale is infinite.
    low, high = (np.clip(means + side * sds, *function.bounds) for side in (-1, 1))
    rise = function.stabilize(high) - function.stabilize(low)
    scales = sds * np.divide(rise, high - low, out=np.ones(sds.shape), where=high > low)
    start, (z, weights) = function.stabilize(means).ravel(), np.transpose(NORMAL_NODES)

    units = np.where(sds > 0, sds, 1).ravel()

    def excess_and_slope(center: Array, at: Indices) -> tuple[Array, Array]:
        points = function.restore(center + np.outer(z, scales.flat[at]))
        excess, slope = weights @ points - means.flat[at], weights @ np.sqrt(function(points))
        return excess / units[at], slope / units[at]

    reach = z.max() * scales.ravel()
    centers = rising_root(excess_and_slope, start, start - reach, start + reach, reach)
    stable = RowMixtures(posterior.weights, centers.reshape(sds.shape), scales)
    return RestoredDistribution(stable, function)


@dataclass(frozen=True, eq=False)
class RestoredRule:
    """Takes rows on the stabilised scale, and gives posteriors on the user's."""

    stable: PosteriorRule
    function: VarianceFunction

    @property
    def n_components(self) -> int:
        return len(NORMAL_NODES) * self.stable.n_components

    def distribution(self, rows: Rows) -> RestoredDistribution:
        return RestoredDistribution(self.stable.distribution(rows), self.function)


@dataclass(frozen=True, eq=False)
class StabilizedRule(Stored):
    stabilizer: Stabilizer
    shrinker: Any

    @property
    def function(self) -> VarianceFunction:
        return self.stabilizer.function

    def stable_rows(self, rows: Rows) -> Rows:
        uses_covariates = getattr(self.shrinker, "_uses_covariates", True)
        return rows_for(uses_covariates, self.stabilizer.stabilize(rows))

    def part(self, stable: Rows, grid: SummaryGrid | None = None) -> Part:
        return Part(
            RestoredRule(self.shrinker._posterior_rule, self.stabilizer.function), stable, grid
        )

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        stable = self.stable_rows(rows)
        shift, slope = self.shrinker.rule_.shift(stable)
        estimate = self._estimate(stable, shift, slope)
        stretch = np.sqrt(self.stabilizer.function(estimate)) * stable.sigma / rows.sigma
        return estimate - rows.x, (1 + slope) * stretch - 1

    def risk(self, rows: Rows, upper_bound: bool) -> Array:
        """Stein's identity for a variance that follows `x`. It is approximate for small counts."""
        stable, function = self.stable_rows(rows), self.stabilizer.function
        estimate = rows.x + self.shift(rows)[0]
        slope = self.shrinker._lattice.stein_terms(self.shrinker.rule_.shift, stable)[1]
        own, shrunk = np.sqrt(function(rows.x)), np.sqrt(function(estimate))
        rise = estimate_slope(slope, upper_bound)
        return (estimate - rows.x) ** 2 + stable.sigma**2 * own * (2 * rise * shrunk - own)

    def center(self, covariates: Array) -> Array:
        blank = Rows(np.zeros(len(covariates)), np.full(len(covariates), np.inf), covariates)
        blank = rows_for(self.shrinker._uses_covariates, blank)
        if self.shrinker._predicts_posterior_mean:
            return self.part(blank).mean()[:, 0]
        std = 0 * blank.x
        if has_posterior(self.shrinker):
            std = self.shrinker._part(blank).summarize(Request(std=True))[:, 0]
        return self.stabilizer.function.restored_mean(
            self.shrinker.rule_.center(blank.covariates), std
        )

    def _estimate(self, stable: Rows, shift: Array, slope: Array) -> Array:
        if self.shrinker._predicts_posterior_mean:
            return self.part(stable).mean()[:, 0]
        # The mean does not transform, but by Tweedie's formula the slope gives the variance too.
        std = stable.sigma * np.sqrt(np.maximum(1 + slope, 0))
        return self.stabilizer.function.restored_mean(stable.x + shift, std)
