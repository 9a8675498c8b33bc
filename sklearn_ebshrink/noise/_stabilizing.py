"""From estimates with computed standard errors to rows on the variance-stabilised scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import polygamma

from .._core.data.rows import SIGMA_LIMITS, Rows, Units
from .._core.data.sampling import SUMMARY_ROWS, is_inlier, spaced_positions
from .._core.data.table import MIN_ROWS
from .._core.noise.variance_prior import log_variance_bias, zero_sigmas_are_noise
from .._core.regression.least_squares import Basis, RegressionData, by_likelihood
from .._core.utils.arrays import Array, Mask
from .._stored import Stored
from ._variance_function import VarianceFunction, fit_variance_function

# How much a row's own sigma may count, as a power of its ratio to the variance function's.
_POWERS = np.linspace(0, 1, 5)
# The power that is expected gives way only to one whose log-likelihood is higher by this.
_POWER_HURDLE = 3.0
# The variance of log ratios that the fit and the rounding of `x` explain.
_ROUNDING_VARIANCE = 0.01
# Skewed data make a sample variance about this many times as noisy as normal data do.
_SKEW_ALLOWANCE = 2.0
# Sigma fails to fall with the size only if its slope is this many standard errors too high.
_SLOPE_HURDLE = 4.0
# Far more than matter, and far fewer than floats hold.
_SIGMA_DIGITS = 10
# A mean of values at a bound misses it by less than this share.
_BOUND_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Stabilizer(Stored):
    """The variance function of rows with a sample size, and how far their own sigma counts."""

    function: VarianceFunction
    own_power: float
    zero_is_noise: bool

    @staticmethod
    def of(rows: Rows, stated: tuple[float, float], *, has_sizes: bool) -> Stabilizer:
        """`rows` are complete, with a finite sigma and a positive size. Some sigma is positive."""
        sizes = rows.samples[1]
        is_positive = rows.sigma > 0
        low, high = rows.x[is_positive].min(), rows.x[is_positive].max()
        single_size = np.nan if np.any(sizes[is_positive] <= 1) else 1.0  # none among exposures
        bounds = (
            _tied_end(rows[rows.x < low], np.min, -np.inf, single_size),
            _tied_end(rows[rows.x > high], np.max, np.inf, single_size),
        )
        bounds = tuple(np.where(np.isfinite(stated), stated, bounds))
        # The extremes are kept, so that the function covers every training row.
        positions = np.flatnonzero(is_positive)
        ends = positions[[rows.x[positions].argmin(), rows.x[positions].argmax()]]
        if len(positions) > SUMMARY_ROWS:
            positions = np.union1d(positions[spaced_positions(len(positions), SUMMARY_ROWS)], ends)
        sample, sizes = rows[positions], sizes[positions]
        # Powers of an absurd sigma would overflow.
        sample = replace(
            sample, sigma=sample.sigma.clip(*np.median(sample.sigma) * np.array(SIGMA_LIMITS))
        )
        function = fit_variance_function(sample.x, sizes * sample.sigma**2, bounds)
        zero_is_noise = (
            bool(sizes.max() > 1)  # a few values may agree by chance
            or not function.is_constant
            or zero_sigmas_are_noise(rows.x, rows.sigma)
        )
        stabilizer = Stabilizer(function, 1.0, zero_is_noise)
        power = stabilizer._choose_power(sample, has_sizes)
        return Stabilizer(function, power, zero_is_noise or power < 1)

    def noise(self, rows: Rows) -> Array:
        """The standard error that each row is given, in the user's units."""
        sizes = rows.samples[1]
        expected = np.sqrt(self.function.typical * self.function(rows.x) / sizes)
        # Beyond the rows that were seen, the function is a guess and the row's own sigma is not.
        low, high = self.function.nodes[[0, -1]]
        power = np.where((rows.x < low) | (rows.x > high), 1, self.own_power)
        says_nothing = (rows.sigma == 0) & self.zero_is_noise
        says_nothing |= expected == 0
        ratio = np.divide(rows.sigma, expected, out=np.ones(len(rows)), where=~says_nothing)
        variance = self.function.typical * self.function(self._padded(rows)) / sizes
        return np.where(ratio > 0, ratio**power, 0) * np.sqrt(variance)

    def stabilize(self, rows: Rows) -> Rows:
        """`rows` have the sigma that :meth:`noise` gives."""
        padded = self._padded(rows)
        # Equal sizes must give equal sigmas: their rounding error would be a function of `x`.
        mantissa, exponent = np.frexp(rows.sigma / np.sqrt(self.function(padded)))
        sigma = np.ldexp(mantissa.round(_SIGMA_DIGITS), exponent)
        return replace(
            rows, x=self.function.stabilize(padded), sigma=sigma, stated_sigma=None, n=None
        )

    def expected_events(self, rows: Rows) -> Array:
        """For counts, the events that each row expects at the pooled rate; else a like measure."""
        sizes = rows.samples[1]
        pooled, (low, high) = np.average(rows.x, weights=sizes, keepdims=True), self.function.bounds
        distance = min(pooled[0] - low, high - pooled[0])
        # Between two bounds, the variance also falls toward the further one.
        return (
            sizes
            * distance**2
            * (1 - distance / (high - low) if distance < np.inf else 1)
            / (self.function.typical * self.function(pooled))
        )

    def leaves_scatter(self, rows: Rows) -> bool:
        """Whether sigma is more than a function of `x` and the size."""
        return (
            self._scatter(rows[(rows.sigma > 0) & (self.function(rows.x) > 0)]) > _ROUNDING_VARIANCE
        )

    def _scatter(self, rows: Rows) -> float:
        return float(
            np.var(np.log(rows.samples[1] / self.function(rows.x)) + 2 * np.log(rows.sigma))
        )

    def ignores_sizes(self, rows: Rows) -> bool:
        """Whether the variance clearly fails to fall halfway as fast as one over the size."""
        rows = rows[(rows.sigma > 0) & (self.function(rows.x) > 0)]
        log_sizes = np.log(rows.samples[1])
        if len(rows) <= MIN_ROWS or np.ptp(log_sizes) == 0:
            return False
        logs, df = 2 * np.log(rows.sigma), rows.samples[1] - 1
        if df.min() >= 1:
            logs -= log_variance_bias(df)
        line = stats.linregress(log_sizes, logs - np.log(self.function(rows.x)))
        return bool(line.slope + 0.5 > _SLOPE_HURDLE * line.stderr)

    def _padded(self, rows: Rows) -> Array:
        """`x` moved so that its transform is nearly unbiased: a quarter of an event, for counts."""
        # Rows without information have no place of their own.
        x = np.where(rows.sigma == np.inf, self.function.nodes.mean(), rows.x)
        x = np.clip(x, *self.function.bounds)
        unit = self.function.typical / np.where(rows.sigma == np.inf, np.inf, rows.samples[1])
        # The expansion fails beyond half a standard error.
        limit = np.sqrt(unit * np.maximum(self.function(x), 1)) / 2
        padded = x + np.clip(unit * self.function.slope(x) / 4, -limit, limit)
        low, high = self.function.bounds
        # With under one trial, it could cross to the other bound.
        return np.clip(padded, (x + low) / 2, (x + high) / 2)

    def _choose_power(self, rows: Rows, has_sizes: bool) -> float:
        """Whether the scatter of sigma about the function is real, or only its own noise."""
        sizes = rows.samples[1]
        scatter = self._scatter(rows)
        if (self.function.is_constant and scatter < _ROUNDING_VARIANCE) or self.ignores_sizes(rows):
            return 1.0
        # Rounding is uniform over a step, and the log of the variance doubles its effect.
        noise = _ROUNDING_VARIANCE + np.mean((rounding_step(rows.sigma) / rows.sigma) ** 2) / 3
        if has_sizes and (sizes >= 2).all() and (sizes == np.rint(sizes)).all():
            noise += _SKEW_ALLOWANCE * polygamma(1, (sizes - 1) / 2).mean()
        expected = round((1 - noise / max(scatter, noise)) * (len(_POWERS) - 1))
        fits = np.array([replace(self, own_power=power)._log_likelihood(rows) for power in _POWERS])
        return float(
            _POWERS[fits.argmax() if fits.max() > fits[expected] + _POWER_HURDLE else expected]
        )

    def _log_likelihood(self, rows: Rows) -> float:
        """Of a normal prior around a regression, on the stabilised scale."""
        kept = is_inlier(
            Rows.plain(self.function.stabilize(rows.x), rows.sigma / np.sqrt(self.function(rows.x)))
        )
        stable = self.stabilize(replace(rows, sigma=self.noise(rows)))[kept]
        scale = np.sqrt(self.function.typical / np.median(rows.samples[1]))
        stable = Units(float(np.median(stable.x)), scale).standardize(stable)
        data = RegressionData.of(stable, Basis.of(stable.covariates))
        weights = 1 / (data.variance + by_likelihood(data, restricted=False))
        return float(data.count @ np.log(weights) - weights @ data.fit(weights).residuals ** 2) / 2


def _tied_end(
    beyond: Rows, end: Callable[[Array], Any], default: float, single_size: float
) -> float:
    """The extreme of rows that have no spread and lie beyond all others, if several share it."""
    if not len(beyond):
        return default
    # Single values have no spread wherever they lie.
    sizes = beyond.samples[1][beyond.x == end(beyond.x)]
    return float(end(beyond.x)) if np.sum(sizes != single_size) > 1 else default


def strays(x: Array, sigma: Array, low: float, high: float) -> Mask:
    """The means that values within these bounds cannot have."""
    return ((x < low) | (x > high)) & ~is_at(x, low, high) & (sigma != np.inf)


def is_at(x: Array, low: float, high: float) -> Mask:
    return np.isclose(x, low, _BOUND_ROUNDING, 0) | np.isclose(x, high, _BOUND_ROUNDING, 0)


def rounding_step(sigma: Array) -> float:
    """The step that sigma was rounded to, or zero."""
    distinct = np.unique(sigma)
    if not 1 < len(distinct) < len(sigma) / 2:
        return 0.0
    # Rounding is to a power of ten, which tells it from a few true values.
    step = 10 ** np.round(np.log10(np.diff(distinct).min()))
    return float(step) if np.allclose(distinct / step, np.rint(distinct / step), 0, 1e-3) else 0.0
