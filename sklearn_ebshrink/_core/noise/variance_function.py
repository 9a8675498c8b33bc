"""How the variance of one observation follows its value, and the scale on which it does not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array
from ..utils.quadrature import NORMAL_NODES


@dataclass(frozen=True, eq=False)
class VarianceFunction(Stored):
    """A broken line ``V(x) / typical``, level beyond its ends, and the integral of its -1/2 power.

    An end at which it is zero is a bound on `x`, such as a rate of zero.
    """

    nodes: Array
    values: Array
    integrals: Array
    typical: float

    @staticmethod
    def through(nodes: Array, variances: Array, typical: float) -> VarianceFunction:
        roots = np.sqrt(variances / typical)
        integrals = np.append(0, np.cumsum(2 * np.diff(nodes) / (roots[1:] + roots[:-1])))
        function = VarianceFunction(nodes, variances / typical, integrals, typical)
        return replace(function, integrals=integrals - function._integral(np.zeros(1)))

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.nodes[[0, -1]]
        return low if self.values[0] == 0 else -np.inf, high if self.values[-1] == 0 else np.inf

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.values) == 0)

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self.nodes, self.values)

    def slope(self, x: Array) -> Array:
        return np.interp(x, self.nodes, np.gradient(self.values, self.nodes), left=0, right=0)

    def stabilize(self, x: Array) -> Array:
        """Zero stays exactly zero, for the sake of signs and of shrinkers that centre on it."""
        return np.where(x == 0, 0, self._integral(x))

    def _integral(self, x: Array) -> Array:
        x = np.clip(x, *self.bounds)
        node = np.maximum(self.nodes.searchsorted(x, side="right") - 1, 0)
        roots = np.sqrt(self(x)) + np.sqrt(self.values[node])
        return self.integrals[node] + 2 * (x - self.nodes[node]) / np.where(roots > 0, roots, 1)

    def restore(self, y: Array) -> Array:
        """The inverse of :meth:`stabilize`, which is quadratic between the nodes."""
        after = self.integrals.searchsorted(y, side="right")
        slope = np.r_[0, np.diff(self.values) / np.diff(self.nodes), 0][after]
        node = np.maximum(after - 1, 0)
        step = y - self.integrals[node]
        x = self.nodes[node] + step * (np.sqrt(self.values)[node] + slope * step / 4)
        return np.where(y == 0, np.clip(0, *self.bounds), x)

    def restored_mean(self, mean: Array, sd: Array, power: int = 1, about: Any = 0.0) -> Array:
        """A moment of ``restore(y)`` for a normal `y`."""
        terms = (w * (self.restore(mean + z * sd) - about) ** power for z, w in NORMAL_NODES)
        return cast(Array, sum(terms))
