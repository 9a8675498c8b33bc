"""Estimators of the variance of a normal prior around a regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .regression import RegressionData
from .rows import Array


def global_minimum(objective: Callable[[float], tuple[float, float]], grid: Array) -> float:
    """The least of the local minima that `grid` brackets. `objective` gives value and slope."""
    values, slopes = np.array([objective(point) for point in grid]).T
    minima = [grid[0]] if slopes[0] >= 0 else []
    for i in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)):
        tolerance = 1e-12 * (grid[i + 1] - grid[i])
        minima.append(brentq(lambda at: objective(at)[1], grid[i], grid[i + 1], xtol=tolerance))
    if not minima:
        return float(grid[values.argmin()])
    return float(minima[0] if len(minima) == 1 else min(minima, key=lambda at: objective(at)[0]))


def variance_grid(data: RegressionData) -> Array:
    """Zero, then steps of a factor of two from far below any variance to above all residuals."""
    squares = _ordinary_squares(data)
    ceiling = max(squares.max(), squares.sum() / data.degrees_of_freedom) + data.variance.max()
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
        return data.degrees_of_freedom / max(squares, 1e-300) - 1

    if shortfall(0) >= 0:
        return 0.0
    high = 2 * _ordinary_squares(data).sum() / data.degrees_of_freedom
    return brentq(shortfall, 0, high, xtol=1e-13 * data.variance.min(), maxiter=500)


def by_plain_moments(data: RegressionData) -> float:
    """Prasad and Rao's: from the residuals of ordinary least squares."""
    fit = data.fit(np.ones(len(data.x)))
    excess = fit.residuals @ fit.residuals - data.variance @ (data.count - fit.leverage)
    return max(float(excess) / data.degrees_of_freedom, 0.0)


def _ordinary_squares(data: RegressionData) -> Array:
    return data.fit(np.ones(len(data.x))).residuals ** 2
