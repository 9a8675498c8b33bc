"""The fitted rule for the means of groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._core.base.posterior import count_components, posterior_in_user_units
from .._core.data.rows import Rows
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.groups import GroupMoments, GroupNoise
from .._core.utils.arrays import Array
from .._core.utils.blocks import matrix_slices
from .._core.utils.parameters import check_number
from .._stored import Stored


@dataclass(frozen=True, eq=False)
class GroupRule(Stored):
    """It has the methods of a fitted shrinker, for a table of packed :class:`GroupMoments`.

    Numbers have `members`: weights, shrinkers and their noise. 0/1 outcomes have a `counts` model.
    With neither, there is no posterior.
    """

    overall: float
    share: float  # of the way from the overall mean to the fit
    shows_noise: bool  # whether any group held two different values
    members: tuple[tuple[float, Any, GroupNoise], ...] = ()
    counts: Any = None

    def predict(self, X: Array, return_std: bool = False) -> Any:
        moments = GroupMoments.unpacked(X)
        if not self.shows_noise:
            fit: Any = moments.mean
        elif self.counts:
            fit = self.counts.predict(moments.successes)
        elif self.members:
            fit = sum(weight * model._predict_means(rows) for weight, model, rows in self._rows(X))
        else:  # too few groups to learn a prior from, so each gets one row of the overall mean
            fit = moments.mean + (self.overall - moments.mean) / (moments.count + 1)
        mean = self.overall + self.share * np.where(moments.count > 0, fit - self.overall, 0)
        if not return_std:
            return mean
        if self.counts:
            return mean, self.counts.predict(moments.successes, return_std=True)[1]
        return mean, self._summarize(X, lambda posterior: np.sqrt(posterior.variance()))

    def predict_interval(self, X: Array, coverage: float = 0.9) -> Array:
        check_number("coverage", coverage, above=0, below=1)
        if self.counts:
            ends = self.counts.predict_interval(GroupMoments.unpacked(X).successes, coverage)
        else:
            ends = self._summarize(X, lambda posterior: posterior.interval(coverage), 2)
        # Weak evidence pulls the estimate to the overall mean, which then cannot be ruled out.
        mean = self.predict(X)
        return np.column_stack([np.minimum(ends[:, 0], mean), np.maximum(ends[:, 1], mean)])

    def predict_exceedance(self, X: Array, threshold: float = 0.0) -> Array:
        check_number("threshold", threshold)
        if self.counts:
            return self.counts.predict_exceedance(GroupMoments.unpacked(X).successes, threshold)
        return self._summarize(X, lambda posterior: posterior.exceedance(threshold))

    def sample_posterior(self, X: Array, n_samples: int = 1, random_state: Any = 0) -> Array:
        check_number("n_samples", n_samples, at_least=1, integer=True)
        random = check_random_state(random_state)
        if self.counts:
            successes = GroupMoments.unpacked(X).successes
            return self.counts.sample_posterior(successes, n_samples, random)
        return self._summarize(X, lambda posterior: posterior.sample(n_samples, random), n_samples)

    def _shortfall(self, X: Array, threshold: float) -> Array:
        return 1 - self.predict_exceedance(X, threshold)  # these posteriors have no atoms

    def _raw(self, X: Array) -> tuple[Array, Array]:
        moments = GroupMoments.unpacked(X)
        if self.counts:
            return self.counts._raw(moments.successes)
        return moments.mean, self.members[0][2].sigma(moments)

    def _losses(self, X: Array) -> Array:
        """Minus the log-likelihood for 0/1 outcomes, and otherwise SURE."""
        moments = GroupMoments.unpacked(X)
        if self.counts:
            return self.counts._losses(moments.successes)
        seen, losses = moments.count > 0, np.full(len(X), np.nan)
        x, sigma = self._raw(X[seen])
        slope = sum(w * model.rule_.shift(rows)[1] for w, model, rows in self._rows(X[seen]))
        losses[seen] = (self.predict(X[seen]) - x) ** 2
        losses[seen] += sigma**2 * (2 * self.share * (1 + slope) - 1)
        return losses

    def _rows(self, X: Array) -> Iterator[tuple[float, Any, Rows]]:
        moments = GroupMoments.unpacked(X)
        for weight, model, noise in self.members:
            yield weight, model, Rows.plain(moments.mean, noise.sigma(moments))

    def _summarize(self, X: Array, summary: Callable[[RowMixtures], Array], *shape: int) -> Array:
        if not self.members:
            return np.full((len(X), *shape), np.nan)

        def posterior(block: Array) -> RowMixtures:
            weights, models, tables = zip(*self._rows(block), strict=True)
            parts = [
                posterior_in_user_units(model.rule_, rows, for_signs=False)
                for model, rows in zip(models, tables, strict=True)
            ]
            return RowMixtures.blend(parts, weights)

        width = sum(count_components(model.rule_) for _, model, _ in self.members)
        return np.concatenate([summary(posterior(X[b])) for b in matrix_slices(len(X), width)])
