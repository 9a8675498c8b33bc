"""The rule for the means of groups, which weak evidence pulled toward the overall mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._core.data.rows import Rows
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.groups import GroupMoments, GroupNoise
from .._core.posteriors.methods import PosteriorMixin
from .._core.posteriors.part import Part
from .._core.posteriors.posterior import Posterior
from .._core.utils.arrays import Array
from .._stored import Stored
from .counts import WithMean
from .rules import count_components, posterior_in_user_units


@dataclass(frozen=True, eq=False)
class GroupRule(PosteriorMixin, Stored):
    overall: float
    share: float  # of the way from the overall mean to the fit
    shows_noise: bool
    members: tuple[tuple[float, Any, GroupNoise], ...] = ()
    counts: Any = None

    @property
    def n_components(self) -> int:
        models = [self.counts] if self.counts else [model for _, model, _ in self.members]
        return sum(
            count_components(m.rule_) if self.members else m.rule_.n_components for m in models
        )

    def distribution(self, X: Array) -> _Pulled:
        if self.counts:
            fit = self.counts.rule_.distribution(GroupMoments.unpacked(X).successes)
        else:
            weights, models, tables = zip(*self._rows(X), strict=True)
            pairs = zip(models, tables, strict=True)
            parts = [posterior_in_user_units(m.rule_, rows, for_signs=False) for m, rows in pairs]
            fit = RowMixtures.blend(parts, weights)
        return _Pulled(partial(self._estimates, X), fit)

    @property
    def _has_signs(self) -> bool:
        return False

    def _estimates(self, X: Array) -> Array:
        moments = GroupMoments.unpacked(X)
        if not self.shows_noise:
            fit: Any = moments.mean
        elif self.counts:
            fit = self.counts.predict(moments.successes)
        elif self.members:
            fit = sum(weight * model._predict_means(rows) for weight, model, rows in self._rows(X))
        else:
            fit = moments.mean + (self.overall - moments.mean) / (moments.count + 1)
        return self.overall + self.share * np.where(moments.count > 0, fit - self.overall, 0)

    def _posterior(self, X: Array) -> Posterior:
        return Posterior([Part(self, X)], np.full(len(X), bool(self.members or self.counts) - 1))

    def _raw(self, X: Array) -> tuple[Array, Array]:
        moments = GroupMoments.unpacked(X)
        if self.counts:
            return self.counts._raw(moments.successes)
        return moments.mean, self.members[0][2].sigma(moments)

    def _losses(self, X: Array, upper_bound: bool = False) -> Array:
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


class _Pulled(WithMean):
    def quantile(self, level: float) -> Array:
        """An interval was widened to hold the estimate."""
        outer = np.minimum if level < 1 / 2 else np.maximum
        return outer(self.distribution.quantile(level), self.mean())
