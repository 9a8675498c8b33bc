"""How the variance of one observation follows its value, and the scale on which it does not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats
from scipy.interpolate import CubicSpline

from ..._stored import Stored
from ..utils.arrays import Array
from ..utils.quadrature import NORMAL_NODES

# The function is tabulated at this many quantiles of `x`, and as many even steps.
_N_NODES = 64
# A spline has this many knots, or fewer if each would have under this many rows.
_MAX_KNOTS, _ROWS_PER_KNOT = 7, 25
# A more flexible function must be significant at this level, and remove this share of the deviance.
_LEVEL, _LEAST_GAIN = 1e-3, 0.02
# A mean deviance under this is rounding: sigma is then a formula of `x`.
_EXACT_DEVIANCE = 1e-3
# Noisy rows lie further out, which makes a known sigma look U-shaped in `x`. So a function that
# turns is believed only if it removes this share of the deviance.
_LEAST_GAIN_IF_TURNING = 0.5
# The gamma regression stops after this many steps, or when no variance changes by this share.
_MAX_STEPS, _TOLERANCE = 30, 1e-6
# Keeps the exponential of a log variance ratio finite.
_LARGEST_LOG = 100

Function = Callable[[Array], Array]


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


def fit_variance_function(
    x: Array, variance: Array, bounds: tuple[float, float]
) -> VarianceFunction:
    """Regress positive variances on `x`. The variance is zero at any finite one of `bounds`."""
    low, width, typical = x.min(), np.ptp(x), float(np.median(variance))
    position = (x - low) / (width or 1)
    function, is_exact = _simplest_adequate(position, variance / typical)
    levels = np.linspace(0, 1, _N_NODES)
    nodes = np.unique(np.append(levels, np.quantile(position, levels)).round(9))
    if not isinstance(function, Polynomial) or function.degree() == 0:
        is_exact = False
    values = function(nodes)
    width = width or np.sqrt(typical)  # a single value still needs two nodes
    ends = [(bound - low) / width for bound in bounds]
    if is_exact:
        # The root of a formula is a bound, unless it lies far beyond all that was seen.
        roots = [z.real for z in map(complex, cast(Any, function).roots()) if z.imag == 0]
        below, above = [r for r in roots if -1 < r < 0], [r for r in roots if 1 < r < 2]
        ends[0] = ends[0] if np.isfinite(ends[0]) else max(below, default=-np.inf)
        ends[1] = ends[1] if np.isfinite(ends[1]) else min(above, default=np.inf)
    if np.ptp(x) == 0:
        nodes, values = (nodes[:1], values[:1]) if np.isfinite(ends).any() else (nodes, values)
    nodes = low + width * nodes
    for side, end in enumerate(ends):
        if np.isfinite(end):
            bound = bounds[side] if np.isfinite(bounds[side]) else low + width * end
            nodes, values = (
                np.insert(a, side * len(a), v) for a, v in ((nodes, bound), (values, 0))
            )
    distinct = np.append(True, np.diff(nodes) > 0)
    return VarianceFunction.through(nodes[distinct], typical * values[distinct], typical)


def _simplest_adequate(position: Array, variance: Array) -> tuple[Function, bool]:
    """A constant, a quadratic or a spline. Also whether it leaves nothing but rounding.

    The quadratic is exact for binomial, Poisson, negative binomial and gamma data.
    """
    n_distinct = len(np.unique(position))
    best: Function = Polynomial([variance.mean()])
    total = deviance = _deviance(variance, best(position))
    n_coef, n_knots = 1, min(_MAX_KNOTS, len(position) // _ROWS_PER_KNOT, n_distinct)
    for fit, size in ((_fit_polynomial, min(3, n_distinct)), (_fit_spline, n_knots)):
        spare = len(position) - size
        if size <= n_coef or spare < 1 or deviance < _EXACT_DEVIANCE**2:
            continue
        if n_coef > 1 and deviance < _EXACT_DEVIANCE:
            break
        if (function := fit(position, variance, size)) is None:
            continue
        new = max(_deviance(variance, function(position)), np.finfo(float).eps)
        statistic = (deviance - new) / (size - n_coef) / (new / spare)
        steps = np.diff(function(np.quantile(position, np.linspace(0.01, 0.99, _N_NODES))))
        turns = steps.min() < 0 < steps.max()
        if (
            stats.f.sf(statistic, size - n_coef, spare) < _LEVEL
            and new < (1 - _LEAST_GAIN) * deviance
            and not (turns and new > (1 - _LEAST_GAIN_IF_TURNING) * total)
        ):
            best, deviance, n_coef = function, new, size
    return best, deviance < _EXACT_DEVIANCE


def _deviance(variance: Array, fitted: Array) -> float:
    ratio = variance / fitted
    return float(2 * np.mean(ratio - 1 - np.log(ratio)))


def _fit_polynomial(position: Array, variance: Array, n_coef: int) -> Function | None:
    """A gamma regression with the identity link. None if it does not stay positive."""
    design, fitted = np.vander(position, n_coef, increasing=True), variance
    for _ in range(_MAX_STEPS):
        coef = np.linalg.lstsq(design / fitted[:, np.newaxis], variance / fitted, rcond=None)[0]
        previous, fitted = fitted, design @ coef
        if fitted.min() <= 0:
            return None
        if np.abs(fitted / previous - 1).max() < _TOLERANCE:
            break
    polynomial = Polynomial(coef)
    return polynomial if polynomial(np.linspace(0, 1, _N_NODES)).min() > 0 else None


def _fit_spline(position: Array, variance: Array, n_knots: int) -> Function | None:
    """A gamma regression with the log link, on a natural cubic spline."""
    knots = np.unique(np.quantile(position, np.linspace(0, 1, n_knots)).round(9))
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    design = basis(position)
    projection = np.linalg.pinv(design)
    coef = projection @ np.log(variance)
    for _ in range(_MAX_STEPS):
        ratio = variance * np.exp(-(design @ coef).clip(-_LARGEST_LOG, _LARGEST_LOG))
        step = (projection @ (ratio - 1)).clip(-1, 1)
        coef += step
        if np.abs(step).max() < _TOLERANCE:
            break
    # Between distant knots a cubic can swing beyond anything that was fitted.
    low, high = np.quantile(design @ coef, [0, 1]).clip(-_LARGEST_LOG, _LARGEST_LOG)
    return lambda at: np.exp((basis(at) @ coef).clip(low, high))
