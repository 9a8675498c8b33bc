"""A mixture of normals and atoms for each row: the form that every posterior here takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..utils.arrays import Array, Indices
from .quantiles import QUANTILE_TOLERANCE, invert_cdf

# A weight below this is lost in the rounding of their sum.
_NEGLIGIBLE_WEIGHT = 1e-16
# The normal density underflows beyond this, which is slow.
_LARGEST_Z = 37


@dataclass(frozen=True, eq=False)
class RowMixtures:
    """All arrays have shape ``(n_components, n_rows)``. A scale of zero is an atom.

    The components listed in `nulls` stand for a mean of zero, blurred by as much as the data
    cannot resolve. :meth:`with_exact_zeros` takes the blur away.
    """

    weights: Array
    means: Array
    scales: Array
    nulls: tuple[int, ...] = ()

    @staticmethod
    def normal(means: Array, scales: Array) -> RowMixtures:
        return RowMixtures(np.ones((1, len(means))), means[np.newaxis], scales[np.newaxis])

    @staticmethod
    def blend(parts: Sequence[RowMixtures], shares: Sequence[Array | float]) -> RowMixtures:
        starts = np.cumsum([0, *(len(part.weights) for part in parts)]).tolist()
        return RowMixtures(
            np.concatenate([p.weights * share for p, share in zip(parts, shares, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.scales for part in parts]),
            tuple(
                start + i for start, part in zip(starts, parts, strict=False) for i in part.nulls
            ),
        )

    def with_exact_zeros(self) -> RowMixtures:
        """Call it in the user's units, where zero is zero."""
        if not self.nulls:
            return self
        means, scales = self.means.copy(), self.scales.copy()
        means[list(self.nulls)] = scales[list(self.nulls)] = 0
        return RowMixtures(self.weights, means, scales)

    def affine(self, offset: Array | float, factor: Array | float) -> RowMixtures:
        """The distribution of ``offset + factor * value``."""
        return replace(
            self, means=offset + factor * self.means, scales=np.abs(factor) * self.scales
        )

    def mean(self) -> Array:
        return (self.weights * self.means).sum(axis=0)

    def variance(self) -> Array:
        return (self.weights * ((self.means - self.mean()) ** 2 + self.scales**2)).sum(axis=0)

    def cdf(self, value: Array | float) -> Array:
        """The probability of `value` or less."""
        return np.clip((self.weights * ndtr(self._z_scores(value))).sum(axis=0), 0, 1)

    def exceedance(self, value: Array | float) -> Array:
        """The probability of more than `value`, accurate when it is small."""
        return np.clip((self.weights * ndtr(-self._z_scores(value))).sum(axis=0), 0, 1)

    def shortfall(self, value: Array | float) -> Array:
        """The probability of less than `value`."""
        return self.affine(0.0, -1.0).exceedance(-value)

    def false_sign_rate(self) -> Array:
        """The lesser of the probabilities of ``<= 0`` and of ``>= 0``."""
        return np.minimum(self.cdf(0.0), self.affine(0.0, -1.0).cdf(0.0))

    def quantile(self, level: float) -> Array:
        """The least value whose :meth:`cdf` reaches `level`."""
        if len(self.weights) == 1:
            return self.means[0] + self.scales[0] * ndtri(level)
        # The quantile lies between the least and the greatest of the components' own.
        own = self.means + self.scales * ndtri(level)
        matters = self.weights > _NEGLIGIBLE_WEIGHT
        low, high = (
            np.where(matters, own, np.inf).min(axis=0),
            np.where(matters, own, -np.inf).max(axis=0),
        )
        sd = np.sqrt(self.variance())
        guess = np.clip(self.mean() + sd * ndtri(level), low, high)
        result = np.full(len(guess), np.nan)
        # The answer may be an atom, where Newton's method cannot converge.
        for index in np.flatnonzero((self.scales == 0).any(axis=1)):
            rows = np.flatnonzero((self.scales[index] == 0) & matters[index])
            part, atom = self._select(rows), self.means[index, rows]
            at_most = part.cdf(atom)
            below = at_most - (part.weights * ((part.scales == 0) & (part.means == atom))).sum(
                axis=0
            )
            hit = (below < level) & (level <= at_most)
            result[rows[hit]] = atom[hit]
        rest = np.flatnonzero(np.isnan(result))
        bounds = guess[rest], low[rest], high[rest], QUANTILE_TOLERANCE * sd[rest]
        result[rest] = invert_cdf(self._select(rest)._cdf_and_density, level, *bounds)
        return result

    def interval(self, coverage: float) -> Array:
        """The equal-tailed interval, of shape ``(n_rows, 2)``."""
        tail = (1 - coverage) / 2
        # The upper end comes from the mirror image, where its tail probability is accurate.
        return np.column_stack([self.quantile(tail), -self.affine(0.0, -1.0).quantile(tail)])

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Draws of shape ``(n_rows, n_samples)``."""
        drawn = draw_components(self.weights, n_samples, random)
        return random.normal(self.means[drawn], self.scales[drawn])

    def _select(self, rows: Indices) -> RowMixtures:
        weights, means, scales = (a.take(rows, 1) for a in (self.weights, self.means, self.scales))
        return RowMixtures(weights, means, scales, self.nulls)

    def _z_scores(self, value: Array | float) -> Array:
        gap = value - self.means
        steps = np.where(gap >= 0, np.inf, -np.inf)
        return np.divide(gap, self.scales, out=steps, where=self.scales > 0)

    def _cdf_and_density(self, value: Array, rows: Indices) -> tuple[Array, Array]:
        part = self._select(rows)
        z = np.clip(part._z_scores(value), -_LARGEST_Z, _LARGEST_Z)
        heights = part.weights / np.where(part.scales > 0, part.scales, np.inf)
        density = (heights * np.exp(-0.5 * z**2)).sum(axis=0) / np.sqrt(2 * np.pi)
        return (part.weights * ndtr(z)).sum(axis=0), density


def draw_components(
    weights: Array, n_samples: int, random: np.random.RandomState
) -> tuple[Indices, Indices]:
    """Indices into arrays shaped like `weights` that pick `n_samples` components for each row."""
    uniform = random.uniform(size=(weights.shape[1], n_samples))
    component = np.zeros(uniform.shape, dtype=np.intp)
    cumulative = np.cumsum(weights, axis=0)
    for edge in cumulative[:-1] / cumulative[-1]:
        component += uniform >= edge[:, np.newaxis]
    return component, np.arange(len(uniform))[:, np.newaxis]
