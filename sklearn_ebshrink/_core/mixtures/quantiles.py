"""Inverting many distribution functions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..utils.arrays import Array, Indices

# Bisection alone narrows a bracket by 30 orders of magnitude in this many steps.
_MAX_QUANTILE_STEPS = 100
# A Newton step must be shorter than this share of the last one, or it is not converging.
_LEAST_PROGRESS = 0.7
# Quantiles are found to this share of a standard deviation.
QUANTILE_TOLERANCE = 1e-9


def invert_cdf(
    cdf_and_density: Callable[[Array, Indices], tuple[Array, Array]],
    level: float,
    guess: Array,
    low: Array,
    high: Array,
    tolerance: Array,
) -> Array:
    """Newton's method for each row, with bisection whenever it leaves the bracket or stalls."""
    result, active, last_move = guess.copy(), np.arange(len(guess)), high - low
    for _ in range(_MAX_QUANTILE_STEPS):
        cdf, density = cdf_and_density(guess, active)
        excess = cdf - level
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        quick = np.abs(excess) < _LEAST_PROGRESS * last_move * density
        newton = guess - np.divide(excess, density, out=np.zeros(len(guess)), where=quick)
        moved = np.where(quick & (low <= newton) & (newton <= high), newton, (low + high) / 2)
        result[active], last_move = moved, np.abs(moved - guess)
        going = np.flatnonzero(last_move > tolerance[active])
        if len(going) == 0:
            break
        active, guess, last_move = active[going], moved[going], last_move[going]
        low, high = low[going], high[going]
    return result
