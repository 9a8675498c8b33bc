"""How the variance of one observation follows its value, and the scale on which it does not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats
from scipy.interpolate import CubicSpline

from .._core.utils.arrays import Array
from .._stored import Stored

# Gauss-Hermite's three points and weights for a standard normal, exact up to the fifth power.
NORMAL_NODES = ((0.0, 2 / 3), (-(3**0.5), 1 / 6), (3**0.5, 1 / 6))
# The function is tabulated at this many quantiles of `x`, and as many even steps.
_N_NODES = 64
# Nodes and knots that agree to this many digits of the range are the same.
_DIGITS = 9
# The nodes reach a little beyond the extreme rows, which a change of units may round outward.
_END_SLACK = 1e-12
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
        if function.is_constant:
            return replace(function, integrals=function._integral(nodes))
        return replace(function, integrals=integrals - function._integral(np.zeros(1)))

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.nodes[[0, -1]]
        return low if self.values[0] == 0 else -np.inf, high if self.values[-1] == 0 else np.inf

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.values) == 0)

    def __call__(self, x: Array) -> Array:
        if self.is_constant:  # as most are. The search for each row's node is the slow part.
            return np.where(np.isnan(x), np.nan, self.values[0])
        return np.interp(x, self.nodes, self.values)

    def slope(self, x: Array) -> Array:
        if self.is_constant:
            return np.zeros(np.shape(x))
        return np.interp(x, self.nodes, np.gradient(self.values, self.nodes), left=0, right=0)

    def plainest(self) -> VarianceFunction:
        """The constant, line or parabola that has the same bounds."""
        ends, is_bound = self.nodes[[0, -1]], np.isfinite(self.bounds)
        position = np.linspace(0, 1, _N_NODES if is_bound.all() else 2)
        values = np.where(is_bound[0], position, 1) * np.where(is_bound[1], 1 - position, 1)
        return VarianceFunction.through(np.interp(position, [0, 1], ends), values, 1.0)

    def stabilize(self, x: Array) -> Array:
        """Zero stays exactly zero, for the sake of signs and of shrinkers that centre on it."""
        return np.where(x == 0, 0, self._integral(x))

    def _integral(self, x: Array) -> Array:
        if self.is_constant:
            return x / np.sqrt(self.values[0])
        x = np.clip(x, *self.bounds)
        node = np.maximum(self.nodes.searchsorted(x, side="right") - 1, 0)
        roots = np.sqrt(self(x)) + np.sqrt(self.values[node])
        return self.integrals[node] + 2 * (x - self.nodes[node]) / np.where(roots > 0, roots, 1)

    def restore(self, y: Array) -> Array:
        """The inverse of :meth:`stabilize`, which is quadratic between the nodes."""
        if self.is_constant:
            return y * np.sqrt(self.values[0])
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
    typical = float(np.median(variance))
    start, width = x.min(), np.ptp(x) or np.sqrt(typical)  # a single value still needs two nodes
    position = (x - start) / width
    function, is_exact = _simplest_adequate(position, variance / typical)
    levels = np.linspace(0, 1, _N_NODES)
    positions = np.unique(np.append(levels, np.quantile(position, levels)).round(_DIGITS))
    nodes, values = start + width * positions, function(positions)
    nodes[[0, -1]] += width * _END_SLACK * np.array([-1, 1])

    roots = _nearby_roots(function) if is_exact else (-np.inf, np.inf)
    low, high = np.where(np.isfinite(bounds), bounds, start + width * np.array(roots))
    inside = (low < nodes) & (nodes < high)
    nodes, values = np.r_[low, nodes[inside], high], np.r_[0, values[inside], 0]
    nodes, first = np.unique(nodes, return_index=True)
    finite = np.isfinite(nodes)
    return VarianceFunction.through(nodes[finite], typical * values[first][finite], typical)


def _nearby_roots(function: Function) -> tuple[float, float]:
    """The root of a formula is a bound, unless it lies far beyond the range from 0 to 1."""
    # A square term that is only rounding error would spoil the root of a line.
    roots: Any = function.trim(10.0**-_DIGITS).roots() if isinstance(function, Polynomial) else []
    real = [root.real for root in map(complex, roots) if root.imag == 0]
    below, above = [at for at in real if -1 < at < 0], [at for at in real if 1 < at < 2]
    return max(below, default=-np.inf), min(above, default=np.inf)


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
    lowest = np.append(polynomial.deriv().roots().clip(0, 1), [0, 1])
    return polynomial if polynomial(lowest).min() > 0 else None


def _fit_spline(position: Array, variance: Array, n_knots: int) -> Function | None:
    """A gamma regression with the log link, on a natural cubic spline."""
    knots = np.unique(np.quantile(position, np.linspace(0, 1, n_knots)).round(_DIGITS))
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
