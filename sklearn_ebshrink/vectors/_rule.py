"""A weighted mean of the entries taken one by one and of joint rules."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.base.rule import RescaledRule
from .._core.base.stack import StackedRule
from .._core.data.rows import Rows, is_noisy
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.utils.arrays import Array, Mask
from .._core.utils.parallel import cached
from .._stored import Stored
from ..ensemble import WithOneVariance
from ._joint import JointRule
from ._rows import VectorRows


@dataclass(frozen=True, eq=False)
class ColumnRule(Stored):
    """Each entry by its own rule. It has the methods of a :class:`JointRule`."""

    rules: tuple[RescaledRule[StackedRule | WithOneVariance], ...]

    def shift(self, rows: VectorRows) -> tuple[Array, Array]:
        shift, covariance = np.zeros((2, *rows.x.shape))
        for j, rule in enumerate(self.rules):
            if (noisy := is_noisy(entry := rows.entry(j))).any():
                shift[j, noisy], slope = rule.shift(entry[noisy])
                covariance[j, noisy] = slope * entry.sigma[noisy] * entry.sigma[noisy]
            if (missing := ~rows.seen[j]).any():
                shift[j, missing] = rule.center(entry.covariates[missing])
        return shift, covariance

    def posteriors(self, rows: VectorRows) -> list[RowMixtures]:
        posteriors = []
        for j, rule in enumerate(self.rules):
            # An exact entry gets no weight here, so any ordinary sigma will do for it.
            entry = Rows(
                rows.x[j], np.where(rows.sigma[j] > 0, rows.sigma[j], np.inf), rows.covariates
            )
            posteriors.append(rule.distribution(entry))
        return posteriors

    def sample(self, rows: VectorRows, n_samples: int, random: np.random.RandomState) -> Array:
        return np.array([each.sample(n_samples, random) for each in self.posteriors(rows)])


@dataclass(frozen=True, eq=False)
class VectorRule(Stored):
    """A weighted mean of rules. Exact entries keep their values."""

    rules: tuple[ColumnRule | JointRule, ...]
    weights: Array  # (n_rules, n_entries)
    for_missing: Array  # (n_rules,)
    doubted: Mask  # the entries whose exact values are not trusted to tell of the others

    @property
    def n_components(self) -> int:
        return len(self.doubted) ** 2

    def distribution(self, rows: VectorRows) -> VectorDistribution:
        return VectorDistribution(self, rows)

    def estimates(self, rows: VectorRows) -> Array:
        return rows.x + self._shift(rows)[0]

    def risks(self, rows: VectorRows) -> Array:
        """Each row's SURE, summed over the entries that it has."""
        shift, covariance = self._shift(rows)
        risks = np.where(rows.seen, rows.sigma, 0) ** 2 + shift**2 + 2 * covariance
        return np.where(rows.seen.any(axis=0), (risks * rows.seen).sum(axis=0), np.nan)

    def posteriors(self, rows: VectorRows) -> list[RowMixtures]:
        used, trusted = self._used(rows), self._trusted(rows)
        parts = [rule.posteriors(trusted) for rule, _ in used]
        shares = [share for _, share in used]
        if (is_exact := rows.sigma == 0).any():
            ones = np.ones((1, len(rows)))
            parts.append([RowMixtures(ones, x * ones, 0 * ones) for x in rows.x])
            shares.append(is_exact.astype(float))
        by_entry = enumerate(zip(*parts, strict=True))
        return [RowMixtures.blend(entry, [s[j] for s in shares]) for j, entry in by_entry]

    def sample(self, rows: VectorRows, n_samples: int, random: np.random.RandomState) -> Array:
        # One number picks the rule for all entries of a draw, so most come from the same one.
        left, draws = random.uniform(size=(1, len(rows), n_samples)), np.zeros(())
        for rule, share in self._used(rows):
            draws = np.where(left >= 0, rule.sample(self._trusted(rows), n_samples, random), draws)
            left = left - share[..., np.newaxis]
        exact = np.broadcast_to(rows.x[..., np.newaxis], (*rows.x.shape, n_samples))
        return np.where(rows.sigma[..., np.newaxis] > 0, draws, exact)

    def _shift(self, rows: VectorRows) -> Array:
        total, trusted = np.zeros((2, *rows.x.shape)), self._trusted(rows)
        for rule, share in self._used(rows):
            total += share * np.array(rule.shift(trusted))
        return total

    def _trusted(self, rows: VectorRows) -> VectorRows:
        return rows.hiding(self.doubted[:, np.newaxis] & (rows.sigma == 0))

    def _used(self, rows: VectorRows) -> list[tuple[ColumnRule | JointRule, Array]]:
        shares = np.where(
            rows.seen, self.weights[..., np.newaxis], self.for_missing.reshape(-1, 1, 1)
        )
        pairs = zip(self.rules, shares * (rows.sigma > 0), strict=True)
        return [(rule, share) for rule, share in pairs if share.any()]


@dataclass(frozen=True, eq=False)
class VectorDistribution:
    """The entries lie along the second axis. Draws are joint, and the other summaries marginal."""

    rule: VectorRule
    rows: VectorRows

    def mean(self) -> Array:
        return self.rule.estimates(self.rows).T

    def variance(self) -> Array:
        return np.column_stack([entry.variance() for entry in self._entries]) * (
            self.rows.sigma.T > 0
        )

    def quantile(self, level: float) -> Array:
        return np.column_stack([entry.quantile(level) for entry in self._entries])

    def tails(self, value: Array | float) -> Array:
        values = np.broadcast_to(value, self.rows.x.T.shape).T
        return np.stack(list(map(RowMixtures.tails, self._entries, values)), axis=1)

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        return self.rule.sample(self.rows, n_samples, random).swapaxes(0, 1)

    @cached
    def _entries(self) -> list[RowMixtures]:
        return self.rule.posteriors(self.rows)
