"""How estimators of normal means read their rows, and summarised their posteriors."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker
from .._core.data.rows import Rows
from .._core.posteriors import summary_grid
from .._core.posteriors.part import Part, Request
from .._core.utils.arrays import Array, Mask
from .._stored import Stored
from ..noise._restoring import RestoredDistribution
from .rules import StabilizedRule, count_components, posterior_in_user_units

# The errors allowed at a grid's checks: in standard deviations, and in a probability. They are a
# fifth of what the manual promises. Small probabilities may also be off by only the last share.
_LOCATION_ERROR, _PROBABILITY_ERROR, _RELATIVE_ERROR = 2e-3, 2e-4, 0.01
# Means with more components were interpolated. Their grid is checked to this share of sigma.
_FEW_MEAN_COMPONENTS, _MEAN_ERROR = 30, 1e-4
# Up to here, that error would not be far below the statistical one.
_MAX_ROWS_FOR_EXACT_MEANS = 200_000
# A new row that lies this many of its sigmas from the table tells something after all.
_TELLING_SIGMAS = 5


@dataclass(frozen=True)
class Placeholders(Stored):
    """The sigmas that are read as zero and as infinite."""

    exact_up_to: float = 0.0
    blank_from: float = np.inf
    center: float = 0.0

    def decode(self, rows: Rows) -> Rows:
        if self == Placeholders():
            return rows
        sigma = np.where(rows.sigma <= self.exact_up_to, 0.0, rows.sigma)
        tells = np.abs(rows.x - self.center) / _TELLING_SIGMAS > sigma
        sigma[(sigma >= self.blank_from) & ~tells] = np.inf
        return replace(rows, sigma=sigma)


class SummaryGrid(summary_grid.SummaryGrid):
    constants = {"covariates": np.empty(0)}  # noqa: RUF012

    def pays(self, n_components: int) -> bool:
        return n_components > summary_grid.FEW_COMPONENTS

    def _passes(self, errors: Array, tolerance: Array) -> Mask:
        return np.asarray(super()._passes(errors, tolerance).all(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Former(Stored):
    """What an old estimator holds in `_former`."""

    grid: SummaryGrid | None

    def means(self, estimator: Any, rows: Rows) -> Array:
        def exact(part: Rows) -> Array:
            return BaseShrinker._predict_means(estimator, part)[:, np.newaxis]

        is_large = self.grid and self.grid.n_training_rows > _MAX_ROWS_FOR_EXACT_MEANS
        if not (self.grid and is_large and _n_prior_components(estimator) > _FEW_MEAN_COMPONENTS):
            return exact(rows)[:, 0]
        return self.grid.interpolate(
            exact, lambda nodes: (exact(nodes), _MEAN_ERROR * nodes.sigma[:, np.newaxis]), rows, 1
        )[:, 0]

    def part(self, estimator: Any, rows: Rows) -> Part:
        return _FormerPart(copy(estimator), rows, self.grid)


def _n_prior_components(estimator: Any) -> int:
    if hasattr(estimator, "estimators_"):
        return sum(map(_n_prior_components, compress(estimator.estimators_, estimator.weights_)))
    return len(estimator.prior_.weights) if hasattr(estimator, "prior_") else 1


@dataclass(frozen=True)
class _Posteriors:
    rule: RescaledRule[Any]
    for_signs: bool

    @property
    def n_components(self) -> int:
        return count_components(self.rule)

    def distribution(self, rows: Rows) -> Any:
        if not isinstance(rule := self.rule.standard, StabilizedRule):
            return posterior_in_user_units(self.rule, rows, self.for_signs)
        stable = posterior_in_user_units(rule.inner, rule.stable_rows(rows), self.for_signs)
        return RestoredDistribution(stable, rule.stabilizer.function)


class _FormerPart(Part):
    """Its `rule` is the estimator."""

    rule: Any

    def summarize(self, request: Request) -> Array:
        values = [self.rule._former.means(self.rule, self.rows)] if request.mean else []
        values += [self._std()] if request.std else []
        values += [self._quantiles(request.levels)] if request.levels else []
        values += [] if request.threshold is None else [self._tails(request.threshold)]
        return np.column_stack(values)

    def _std(self) -> Array:
        return self._seen(for_signs=False).summarize(Request(std=True))

    def _quantiles(self, levels: tuple[float, ...]) -> Array:
        if not (part := self._seen(for_signs=False))._is_interpolated:
            return part.summarize(Request(levels=levels))

        def tolerance(posterior: Any, rows: Rows, values: Array) -> Array:
            span = np.ptp(values, axis=1) if len(levels) > 1 else np.inf
            return _LOCATION_ERROR * np.minimum(np.sqrt(posterior.variance()), span)[:, np.newaxis]

        return part._interpolated(
            lambda p: np.column_stack([p.quantile(level) for level in levels]),
            len(levels),
            tolerance,
        )

    def tails(self, values: Array) -> Array:
        return self._seen(for_signs=True).tails(values)

    def _tails(self, value: float) -> Array:
        if not (part := self._seen(for_signs=True))._is_interpolated:
            return part.summarize(Request(threshold=value))
        below, above = (self._least(value, side) for side in ([[1, 0, 0]], [[0, 0, 1]]))
        with_value = self._least(value, [[1, 1, 0], [0, 1, 1]])
        return np.column_stack([below, with_value - np.minimum(below, above), above])

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        return self._seen(for_signs=True).sample(n_samples, random)

    def _least(self, value: float, sums: list[list[int]]) -> Array:
        """The least of some sums of the tails, each of which was interpolated by itself."""
        logs = self._seen(for_signs=True)._interpolated(
            lambda p: np.log((p.tails(value) @ np.transpose(sums)).clip(np.finfo(float).tiny, 1)),
            len(sums),
            lambda p, _, logs: np.minimum(_PROBABILITY_ERROR / np.exp(logs), _RELATIVE_ERROR),
        )
        return np.exp(logs.min(axis=1).clip(max=0))

    def _seen(self, *, for_signs: bool) -> Part:
        return Part(_Posteriors(self.rule.rule_, for_signs), self.rows, self.grid)
