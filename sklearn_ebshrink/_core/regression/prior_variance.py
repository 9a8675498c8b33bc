"""Estimators of the variance of a normal prior around a regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ..utils.arrays import Array
from .least_squares import RegressionData

# Roots are found to these shares of their bracket, and of the least noise variance.
_BRACKET_TOLERANCE = 1e-12
_VARIANCE_TOLERANCE = 1e-13
# Enough for bisection alone to cross any range of floats that standard units allow.
_MAX_ROOT_STEPS = 500
# A row that is more precise than its peers by this factor is as good as exact.
_EXACT_VARIANCE_RATIO = 1e-9


def global_minimum(objective: Callable[[float], tuple[float, float]], grid: Array) -> float:
    """The least of the local minima that `grid` brackets. `objective` gives value and slope."""
    values, slopes = np.array([objective(point) for point in grid]).T
    # A slope that turns from negative to positive brackets a minimum.
    minima = [grid[0]] if slopes[0] >= 0 else []
    for i in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)):
        tolerance = _BRACKET_TOLERANCE * (grid[i + 1] - grid[i])
        minima.append(brentq(lambda at: objective(at)[1], grid[i], grid[i + 1], xtol=tolerance))
    if not minima:
        return float(grid[values.argmin()])
    return float(minima[0] if len(minima) == 1 else min(minima, key=lambda at: objective(at)[0]))


def variance_grid(data: RegressionData) -> Array:
    """Zero, then steps of a factor of two from far below any variance to above all residuals."""
    squares = _ordinary_squares(data)
    ceiling = max(squares.max(), squares.sum() / data.degrees_of_freedom) + data.variance.max()
    # Below an eighth of the least variance the objectives are nearly linear, and two steps
    # past the ceiling they only rise.
    low, high = data.variance.min() / 8, 4 * ceiling
    return np.append(0, low * 2.0 ** np.arange(np.log2(high / low) + 1))


def by_likelihood(data: RegressionData, *, restricted: bool) -> float:
    def deviance(prior_variance: float) -> tuple[float, float]:
        weights = 1 / (data.variance + prior_variance)
        fit = data.fit(weights)
        squares = weights * fit.residuals**2
        value = squares.sum() - data.count @ np.log(weights) + restricted * fit.log_determinant
        return value, float(weights @ (data.count - squares - restricted * fit.leverage))

    return global_minimum(deviance, variance_grid(data))


def by_weighted_moments(data: RegressionData) -> float:
    """Fay and Herriot's: the weighted squared residuals add up to their degrees of freedom."""

    def shortfall(prior_variance: float) -> float:
        weights = 1 / (data.variance + prior_variance)
        squares = float(weights @ data.fit(weights).residuals ** 2)
        # In this form the equation is nearly linear, so few steps are needed.
        return data.degrees_of_freedom / max(squares, np.finfo(float).smallest_normal ** 0.5) - 1

    if shortfall(0) >= 0:
        return 0.0
    # At half of this, the squares fall short of their degrees of freedom already.
    high = 2 * _ordinary_squares(data).sum() / data.degrees_of_freedom
    tolerance = _VARIANCE_TOLERANCE * data.variance.min()
    return brentq(shortfall, 0, high, xtol=tolerance, maxiter=_MAX_ROOT_STEPS)


def by_plain_moments(data: RegressionData) -> float:
    """Prasad and Rao's: from the residuals of ordinary least squares."""
    fit = data.fit(np.ones(len(data.x)))
    excess = fit.residuals @ fit.residuals - data.variance @ (data.count - fit.leverage)
    return max(float(excess) / data.degrees_of_freedom, 0.0)


def by_precision_moments(data: RegressionData) -> float:
    """DerSimonian and Laird's: from Cochran's Q, the residuals weighted by ``1 / sigma**2``."""
    weights = _capped_precision(data, _EXACT_VARIANCE_RATIO)
    fit = data.fit(weights)
    excess = weights @ fit.residuals**2 - data.degrees_of_freedom
    return max(float(excess / (weights @ (data.count - fit.leverage))), 0.0)


def precision_moments_variance(data: RegressionData, total_variance: Array) -> float:
    """The variance of :func:`by_precision_moments`, which is a quadratic form in `x`."""
    weights = _capped_precision(data, np.sqrt(_EXACT_VARIANCE_RATIO))  # they are squared below
    fit, inflation = data.fit(weights), weights * total_variance
    absorbed = fit.covariance @ (data.design.T * weights * inflation) @ data.design
    trace = inflation**2 @ (data.count - 2 * fit.leverage) + np.sum(absorbed * absorbed.T)
    return float(2 * trace / (weights @ (data.count - fit.leverage)) ** 2)


def _capped_precision(data: RegressionData, least_ratio: float) -> Array:
    # The regression passes through as many rows as it has coefficients, if they are precise
    # enough. Their residuals are then rounding error, which their weights must not magnify.
    first_peer = np.sort(data.variance)[data.design.shape[1]]
    return 1 / np.maximum(data.variance, least_ratio * first_peer)


def _ordinary_squares(data: RegressionData) -> Array:
    return data.fit(np.ones(len(data.x))).residuals ** 2
