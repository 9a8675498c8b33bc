"""Cubic interpolation on an even grid."""

from __future__ import annotations

from .arrays import Array


def cubic_weights(fraction: Array) -> list[Array]:
    """Lagrange's weights for the four nodes around each point."""
    inner, outer = fraction * (fraction - 1) / 6, (fraction + 1) * (fraction - 2) / 2
    return [
        inner * (2 - fraction),
        outer * (fraction - 1),
        -outer * fraction,
        inner * (fraction + 1),
    ]
