"""Mixtures of normals that are each cut off at the same two bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..utils.arrays import Array, Indices
from .prior import LOG_ROOT_TWO_PI
from .row_mixtures import (
    RowMixtures,
    draw_components,
    invert_cdf,
    quantile_bracket,
)

# In standard deviations. Further out the squares lose their digits, and no mass is left anyway.
_FARTHEST = 1e4
# A normal is flat over a narrower range, whose mass would round to zero.
_NARROWEST = 1e-6


@dataclass(frozen=True, eq=False)
class Truncation:
    """Standard normals between `low` and `high`, mirrored where that keeps the digits."""

    low: Array
    high: Array
    sign: Array
    log_below: Array  # the mass under `low`
    log_mass: Array

    @staticmethod
    def of(low: Array, high: Array) -> Truncation:
        sign = np.where(low > -high, -1.0, 1.0)
        low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
        high = high.clip(-_FARTHEST, _FARTHEST)
        low = low.clip(-2 * _FARTHEST, high - _NARROWEST)
        below, upto = log_ndtr(low), log_ndtr(high)
        return Truncation(low, high, sign, below, upto + np.log(-np.expm1(below - upto)))

    def moments(self) -> tuple[Array, Array]:
        at_low, at_high = self._height(self.low), self._height(self.high)
        mean = np.clip(at_low - at_high, self.low, self.high)
        variance = 1 + (self.low - mean) * at_low - (self.high - mean) * at_high
        return self.sign * mean, variance.clip(0, np.minimum((self.high - self.low) ** 2 / 4, 1))

    def cdf_and_density(self, z: Array) -> tuple[Array, Array]:
        logs = log_ndtr(z := np.clip(self.sign * z, self.low, self.high))
        share = np.minimum(np.exp(logs - self.log_mass) * -np.expm1(self.log_below - logs), 1)
        return np.where(self.sign > 0, share, 1 - share), self._height(z)

    def draw(self, random: np.random.RandomState) -> Array:
        logs = self.log_mass - random.standard_exponential(self.low.shape)
        return self.sign * ndtri_exp(np.minimum(np.logaddexp(self.log_below, logs), 0))

    def _height(self, z: Array) -> Array:
        return np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI - self.log_mass)


class TruncatedMixtures:
    """Each component keeps its weight. An atom beyond a bound lies at that bound."""

    def __init__(self, mixtures: RowMixtures, low: float, high: float) -> None:
        self.low, self.high, is_atom = low, high, (mixtures.scales == 0).all(axis=1)
        self.atoms = RowMixtures(
            mixtures.weights[is_atom],
            mixtures.means[is_atom].clip(low, high),
            mixtures.scales[is_atom],
        )
        self.weights, self.means, self.scales = (
            each[~is_atom] for each in (mixtures.weights, mixtures.means, mixtures.scales)
        )
        self.cut = Truncation.of(*((end - self.means) / self.scales for end in (low, high)))
        mean, variance = self.cut.moments()
        means = np.clip(self.means + self.scales * mean, low, high)
        normals = RowMixtures(self.weights, means, self.scales * np.sqrt(variance))
        self.same_moments = RowMixtures.blend([self.atoms, normals], [1.0, 1.0])

    def mean(self) -> Array:
        return self.same_moments.mean().clip(self.low, self.high)

    def variance(self) -> Array:
        return self.same_moments.variance()

    def tails(self, value: Array | float) -> Array:
        share = self.cut.cdf_and_density((value - self.means) / self.scales)[0]
        share = np.select(
            [value <= self.low + 0 * share, value >= self.high + 0 * share], [0, 1], share
        )
        below, above = ((self.weights * each).sum(axis=0) for each in (share, 1 - share))
        return np.minimum(self.atoms.tails(value) + np.column_stack([below, 0 * below, above]), 1)

    def quantile(self, level: float) -> Array:
        def cdf_and_density(value: Array, rows: Indices) -> tuple[Array, Array]:
            cut = Truncation(*(each[:, rows] for each in vars(self.cut).values()))
            weights, scales = self.weights[:, rows], self.scales[:, rows]
            cdf, density = cut.cdf_and_density((value - self.means[:, rows]) / scales)
            atoms = self.atoms.weights[:, rows] * (self.atoms.means[:, rows] <= value)
            return atoms.sum(axis=0) + (weights * cdf).sum(axis=0), (
                weights * density / scales
            ).sum(axis=0)

        mean, std = self.mean(), np.sqrt(self.variance())
        low, high = quantile_bracket(mean, std, level).clip(self.low, self.high)
        for atom in self.atoms.means:  # Newton's method only comes near these
            below, at, _ = self.tails(atom).T
            low, high = np.where((below < level) & (level <= below + at), atom, [low, high])
        return invert_cdf(cdf_and_density, level, (low + high) / 2, low, high, std)

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        component, row = draw_components(self.same_moments.weights, n_samples, random)
        n_atoms = len(self.atoms.weights)
        normal = np.maximum(component - n_atoms, 0), row
        z = Truncation(*(each[normal] for each in vars(self.cut).values())).draw(random)
        draws = np.clip(self.means[normal] + self.scales[normal] * z, self.low, self.high)
        return np.where(component < n_atoms, self.same_moments.means[component, row], draws)
