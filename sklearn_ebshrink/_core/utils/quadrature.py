"""Short rules for integrals."""

from __future__ import annotations

# Gauss-Hermite's three points and weights for a standard normal, exact up to the fifth power.
NORMAL_NODES = ((0.0, 2 / 3), (-(3**0.5), 1 / 6), (3**0.5, 1 / 6))
# Gauss-Legendre's two points on the unit interval, of equal weight.
UNIT_NODES = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
