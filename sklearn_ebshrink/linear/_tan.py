"""Tan's minimax shrinkage of residuals toward zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.data.rows import Rows
from .._core.regression.least_squares import Plane
from .._core.utils.arrays import Array
from .._stored import Stored
from ._steps import SigmaGroups

# Break points closer than this share are the same, but for rounding.
_SAME_BREAK = 1e-12
# Relative to the noise: far below any real residual, and far above underflow.
_SQUARES_FLOOR = 1e-30


@dataclass(frozen=True)
class Direction(Stored):
    """How much each variance ``d`` is shrunk, in proportion: ``min(d / (d + gamma), cap / d)``.

    Without `gamma`, only the second term applies, which is Berger's direction.
    """

    gamma: float | None
    cap: float

    @staticmethod
    def best_for(groups: SigmaGroups, gamma: float) -> Direction:
        """The minimax direction with the least bound on the Bayes risk: Tan's (2.5) and (2.6)."""
        count, variance = groups.count[::-1], groups.variance[::-1]
        importance = variance**2 / (variance + gamma)
        # The cap if the noisiest k groups share it. The first that spares the next group holds.
        caps = (np.cumsum(count) - 2) / np.cumsum(count / importance)
        return Direction(
            gamma, max(float(caps[np.argmax(caps > np.append(importance[1:], -np.inf))]), 0)
        )

    def __call__(self, variance: Array) -> Array:
        if self.gamma is None:
            return self.cap / variance
        return np.minimum(variance / (variance + self.gamma), self.cap / variance)


@dataclass(frozen=True, eq=False)
class MinimaxRule(Stored):
    """Each row keeps ``max(1 - strength * direction, 0)`` of its residual from a plane."""

    plane: Plane
    direction: Direction
    strength: float

    def kept(self, variance: Array) -> Array:
        return np.maximum(1 - self.strength * self.direction(variance), 0)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        slope = self.kept(rows.sigma**2) - 1
        return slope * (rows.x - self.plane(rows.covariates)), slope

    def center(self, covariates: Array) -> Array:
        return self.plane(covariates)


def unit_strength(residuals: SigmaGroups, direction: Direction) -> float:
    """Stein's factor ``c / sum(a**2 * r**2)``: the strength at a magnitude of one."""
    a = direction(residuals.variance)
    reach = residuals.variance * a
    allowed = residuals.count @ reach - 2 * reach.max()
    if allowed <= 0:
        return 0.0
    return float(allowed / (a**2 @ _squares(residuals)))


def best_magnitude(residuals: SigmaGroups, direction: Direction) -> float:
    """The lambda in [0, 2] with the least SURE, which is quadratic between known break points."""
    strength = unit_strength(residuals, direction)
    if strength == 0:
        return 0.0
    residuals = residuals[np.argsort(-direction(residuals.variance), kind="stable")]
    a, squares, variance = direction(residuals.variance), _squares(residuals), residuals.variance
    b, share = strength * a, a**2 * squares / (a**2 @ squares)

    def sums_from_each(values: Array) -> Array:
        return np.append(np.cumsum(values[::-1])[::-1], 0)

    # On piece k, the first k groups are shrunk all the way.
    constant = np.append(0, np.cumsum(squares - 2 * residuals.count * variance))
    quadratic = sums_from_each(b**2 * squares)
    linear = sums_from_each(2 * variance * b * (2 * share - residuals.count))
    low, high = np.append(0, 1 / b), np.minimum(np.append(1 / b, 2), 2)
    vertex = np.divide(-linear, 2 * quadratic, out=high.copy(), where=quadratic > 0)
    magnitude = np.clip(vertex, low, high)
    risk = constant + magnitude * (linear + magnitude * quadratic)
    # Equal directions give pieces of no length, which rounding must not make real.
    return float(magnitude[np.where(high > low * (1 + _SAME_BREAK), risk, np.inf).argmin()])


def _squares(residuals: SigmaGroups) -> Array:
    """Floored, so that residuals of exactly zero need no special case."""
    return np.maximum(residuals.squares_about(0), _SQUARES_FLOOR * residuals.variance)
