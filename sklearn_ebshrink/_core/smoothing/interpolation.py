"""Reading a table of kernel sums between its nodes."""

from __future__ import annotations

import numpy as np

from ..utils.arrays import Array
from ..utils.cubic import cubic_weights


def interpolate(values: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Cubic in sigma and quintic in `x`, so that the derivatives are those of the value.

    `values` holds a function and two derivatives in `x`, at lines `v` and columns `u`.
    """
    n_x = values.shape[2]
    column, line = u.astype(np.intp), v.astype(np.intp)
    t, s = u - column, v - line
    weights = cubic_weights(s)
    corner = (line - 1) * n_x + column

    def along_sigma(order: int, side: int) -> Array:
        flat = values[order].ravel()
        total = weights[0] * flat[side:].take(corner)
        for k in (1, 2, 3):
            total += weights[k] * flat[side + k * n_x :].take(corner)
        return total

    f, slope, curve = (along_sigma(order, 0) for order in range(3))
    # What the left node's parabola misses at the right node fixes the higher coefficients.
    miss = along_sigma(0, 1) - f - slope - curve / 2
    slope_miss = along_sigma(1, 1) - slope - curve
    half_curve_miss = (along_sigma(2, 1) - curve) / 2
    c3 = 10 * miss - 4 * slope_miss + half_curve_miss
    c5 = 6 * miss - 3 * slope_miss + half_curve_miss
    c4 = miss - c3 - c5
    return (
        f + t * (slope + t * (curve / 2 + t * (c3 + t * (c4 + t * c5)))),
        slope + t * (curve + t * (3 * c3 + t * (4 * c4 + t * 5 * c5))),
        curve + t * (6 * c3 + t * (12 * c4 + t * 20 * c5)),
    )
