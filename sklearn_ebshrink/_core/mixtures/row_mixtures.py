"""A mixture of normals and atoms for each row: the form that every posterior here takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from ..utils.arrays import Array, Indices, Mask
from ..utils.parallel import cached

# A weight below this is lost in the rounding of their sum.
_NEGLIGIBLE_WEIGHT = 1e-16
# The weight of exact zeros beside a peak too narrow to tell from them. With less, signs would be
# too sure where the zeros are real. With more, 90% intervals would miss where the peak is.
EXACT_SHARE = 0.8
# The normal density underflows beyond this, which is slow.
_LARGEST_Z = 37
_NODES_PER_SD = 1024  # in the table of the normal distribution
# Bisection alone narrows a bracket by 30 orders of magnitude in this many steps.
_MAX_QUANTILE_STEPS = 100
# A Newton step must be shorter than this share of the last one, or it is not converging.
_LEAST_PROGRESS = 0.7
# Quantiles are found to this share of a standard deviation.
_QUANTILE_TOLERANCE = 1e-9

# A function's values and slopes at a point for each of some rows, given by their positions.
Rising = Callable[[Array, Indices], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class RowMixtures:
    """All arrays have shape ``(n_components, n_rows)``. A scale of zero is an atom.

    The components listed in `zeros` are the user's zero, whatever the units of the others.
    """

    weights: Array
    means: Array
    scales: Array
    zeros: tuple[int, ...] = ()

    @staticmethod
    def normal(means: Array, scales: Array) -> RowMixtures:
        return RowMixtures(np.ones((1, len(means))), means[np.newaxis], scales[np.newaxis])

    @staticmethod
    def zeros_or_peak(zero: Array, std: Array) -> RowMixtures:
        """Exact zeros and a narrow peak at `zero`, averaged. The peak accounts for all of `std`."""
        weights, nothing = np.array([EXACT_SHARE, 1 - EXACT_SHARE]), np.zeros(len(zero))
        scales = np.array([nothing, std / np.sqrt(weights[1])])
        return RowMixtures(np.outer(weights, 1 + nothing), np.array([nothing, zero]), scales, (0,))

    @staticmethod
    def blend(parts: Sequence[RowMixtures], shares: Sequence[Array | float]) -> RowMixtures:
        starts = np.cumsum([0, *(len(part.weights) for part in parts)]).tolist()
        return RowMixtures(
            np.concatenate([p.weights * share for p, share in zip(parts, shares, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.scales for part in parts]),
            tuple(start + i for start, p in zip(starts, parts, strict=False) for i in p.zeros),
        )

    def affine(self, offset: Array | float, factor: Array | float) -> RowMixtures:
        """The distribution of ``offset + factor * value``."""
        means = offset + factor * self.means
        means[list(self.zeros)] = 0
        return replace(self, means=means, scales=np.abs(factor) * self.scales)

    def mean(self) -> Array:
        return _summed(self.weights, self.means)

    def variance(self) -> Array:
        return self._variance

    def tails(self, value: Array | float) -> Array:
        """The probabilities of less than `value`, of exactly it, and of more, along a last axis."""
        return self._tails(value) if np.any(value) else self._tails_at_zero.copy()

    def quantile(self, level: float) -> Array:
        if len(self.weights) == 1:
            return self.means[0] + self.scales[0] * ndtri(level)
        # In the mirror image, an upper tail keeps its digits.
        side, level = (1, level) if level <= 1 / 2 else (-1, 1 - level)
        mean, sd = side * self.mean(), np.sqrt(self.variance())
        (low, high), result = quantile_bracket(mean, sd, level), mean + sd * ndtri(level)
        is_open = np.ones(len(mean), dtype=bool)
        # The answer may be an atom, where Newton's method cannot converge.
        for rows, atom, tails in self._atoms:
            below, at, _ = tails.T[::side]
            short, reached = below < level, level <= below + at
            np.maximum.at(low, rows[short], side * atom[short])
            np.minimum.at(high, rows[reached], side * atom[reached])
            hit = short & reached
            result[rows[hit]], is_open[rows[hit]] = side * atom[hit], False
        part = self._select(rest := np.flatnonzero(is_open))
        cdf = (part if side > 0 else replace(part, means=-part.means)).cdf_and_density
        low, high, scales = low[rest], high[rest], (sd[rest], self._narrowest[rest])
        result[rest] = invert_cdf(cdf, level, result[rest].clip(low, high), low, high, *scales)
        return side * result + 0.0

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Draws of shape ``(n_rows, n_samples)``."""
        component, row = draw_components(self.weights, n_samples, random)
        drawn = component * len(row) + row
        return self.means.take(drawn) + self.scales.take(drawn) * random.normal(size=drawn.shape)

    def cdf_and_density(self, value: Array, rows: Indices) -> tuple[Array, Array]:
        part = self._select(rows)
        z = value - part.means
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z /= part.scales
        # An atom at the value itself gives NaN, and counts as below it.
        cdf, heights = _normal(np.fmin(z, _LARGEST_Z, out=z))
        heights /= part.scales + (part.scales == 0)
        return _summed(part.weights, cdf), _summed(part.weights, heights)

    def _tails(self, value: Array | float) -> Array:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = (value - self.means) / self.scales
        rest, at = self.weights, np.zeros_like(z, shape=z.shape[1])
        if (is_at := (self.scales == 0) & (self.means == value)).any():
            rest, at, z[is_at] = rest * ~is_at, _summed(rest, is_at), 0
        # Each component's lesser tail is the one whose digits matter.
        side = np.sign(z)
        moved = _summed(rest, side * ndtr(-np.abs(z)))
        below, above = _summed(rest, 1 + side) / 2 - moved, _summed(rest, 1 - side) / 2 + moved
        return np.minimum([below, at, above], 1).T

    @cached
    def _tails_at_zero(self) -> Array:
        return self._tails(0.0)

    @cached
    def _atoms(self) -> list[tuple[Indices, Array, Array]]:
        """For each component that may be one: the rows where it is, its place and the tails."""
        atoms = []
        for index in np.flatnonzero((self.scales == 0).any(axis=1)):
            is_atom = (self.scales[index] == 0) & (self.weights[index] > _NEGLIGIBLE_WEIGHT)
            atom = self.means[index, rows := np.flatnonzero(is_atom)]
            tails = self._select(rows)._tails(atom) if atom.any() else self._tails_at_zero[rows]
            atoms.append((rows, atom, tails))
        return atoms

    @cached
    def _narrowest(self) -> Array:
        return self.scales.min(axis=0, where=self.scales > 0, initial=np.inf)

    @cached
    def _variance(self) -> Array:
        return _summed(self.weights, (self.means - self.mean()) ** 2 + self.scales**2)

    def _select(self, rows: Indices) -> RowMixtures:
        """`rows` are distinct and in order."""
        if len(rows) == self.weights.shape[1]:
            return self
        weights, means, scales = (a.take(rows, 1) for a in (self.weights, self.means, self.scales))
        return RowMixtures(weights, means, scales, self.zeros)


def _normal(z: Array) -> tuple[Array, Array]:
    """The distribution function and the density, to 1e-10 in `z`, which is overwritten.

    Taylor's series from a table takes a third of the time of ``ndtr`` and ``exp``.
    """
    np.maximum(z, -_LARGEST_Z, out=z)
    nearest = (z * _NODES_PER_SD + (_LARGEST_Z * _NODES_PER_SD + 0.5)).astype(np.intp)
    step, cdf, density = (column.take(nearest, mode="clip") for column in _normal_table())
    np.subtract(z, step, out=step)
    rise = step * density
    z *= rise
    density -= z
    z *= step
    z *= -0.5
    cdf += np.add(rise, z, out=z)
    return cdf, density


@cache
def _normal_table() -> Array:
    z = np.arange(-_LARGEST_Z * _NODES_PER_SD, _LARGEST_Z * _NODES_PER_SD + 1) / _NODES_PER_SD
    return np.array([z, ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)])


def _summed(weights: Array, values: Array | Mask) -> Array:
    return np.einsum("kn,kn->n", weights, values)


def draw_components(
    weights: Array, n_samples: int, random: np.random.RandomState
) -> tuple[Indices, Indices]:
    """Indices into arrays shaped like `weights` that pick `n_samples` components for each row."""
    uniform = random.uniform(size=(weights.shape[1], n_samples))
    component = np.zeros(uniform.shape, dtype=np.min_scalar_type(len(weights)))
    cumulative = np.cumsum(weights, axis=0)
    for edge in cumulative[:-1] / cumulative[-1]:
        component += uniform >= edge[:, np.newaxis]
    return component.astype(np.intp), np.arange(len(uniform))[:, np.newaxis]


def cdf_from(tails: Array) -> Array:
    return np.minimum(tails[..., 0] + tails[..., 1], 1)


def lfsr_from(tails: Array) -> Array:
    """The lesser of the probabilities of ``<= 0`` and of ``>= 0``, given the tails at zero."""
    return np.minimum(tails[..., 1] + np.minimum(tails[..., 0], tails[..., 2]), 1)


def quantile_bracket(mean: Array, sd: Array, level: float) -> Array:
    """Cantelli's inequality, which holds for any distribution."""
    odds = np.sqrt(level / (1 - level))
    return np.array([mean - sd / odds, mean + sd * odds])


def invert_cdf(
    cdf_and_density: Rising,
    level: float,
    guess: Array,
    low: Array,
    high: Array,
    sd: Array,
    detail: Array | None = None,
) -> Array:
    """The log of a tail is much straighter than the tail itself, so solve for that."""
    side = 1 if level <= 1 / 2 else -1

    def excess_and_slope(value: Array, rows: Indices) -> tuple[Array, Array]:
        cdf, density = cdf_and_density(value, rows)
        tail = cdf if side > 0 else np.maximum(1 - cdf, 0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return side * np.log(tail / min(level, 1 - level)), density / tail

    return rising_root(excess_and_slope, guess, low, high, sd, detail)


def rising_root(
    function: Rising,
    guess: Array,
    low: Array,
    high: Array,
    scale: Array,
    detail: Array | None = None,
) -> Array:
    """Newton's method for each row, with bisection whenever it leaves the bracket or stalls.

    `function` should change by about one over `scale`, and be nearly straight over less than
    `detail`, which by default is the same.
    """
    scales = np.array([scale, scale if detail is None else detail])
    result, active, last_move = guess.copy(), np.arange(len(guess)), high - low
    for _ in range(_MAX_QUANTILE_STEPS):
        excess, slope = function(guess, active)
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            newton = guess - (step := excess / slope)
            is_newton = (np.abs(step) < _LEAST_PROGRESS * last_move) & (slope < np.inf)
            is_newton &= (low <= newton) & (newton <= high)
            moved = np.where(is_newton, newton, (low + high) / 2)
            result[active], last_move = moved, np.abs(moved - guess)
            # A Newton step squares the error, which saves the step that would only confirm it.
            share, bend = last_move / scales
            left = share * np.maximum(np.fmin(np.abs(excess) + bend, 1), ~is_newton)
        if len(going := np.flatnonzero(left > _QUANTILE_TOLERANCE)) == 0:
            break
        active, guess, last_move = active[going], moved[going], last_move[going]
        low, high, scales = low[going], high[going], scales.take(going, 1)
    return result
