"""Related rows as format 3 stored them: an estimator that was fitted around each row's centre.

An array here has a plain estimator's columns, and then each centre and its variance.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.base.centered import GivenPrior, log_or_nan
from .._core.base.rule import stein_risk
from .._core.data.rows import Centers, Rows, is_blank, is_exact, is_noisy
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.posteriors.part import ExactRule, Part
from .._core.posteriors.posterior import Posterior
from .._core.related.memory import Memory
from .._core.related.positions import Positions
from .._core.utils.arrays import Array, Indices, Mask
from .._stored import Stored
from ..counts import LINKS, AutoCountShrinker, CountRule, is_informative
from ..counts._conjugate import ConjugateMixture
from ..noise import RestoredDistribution, StabilizedShrinker, within_bounds
from ..tables._labels import Columns, EffectLine, Labels, effect_lines
from ..tables._related import FittedRows, Layout
from .effects import FormerEffects

# The slope of an estimate is taken over this share of sigma.
_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class FormerMeans(Stored):
    """For estimates and means. `plain` was fitted without the relations, and knows the noise."""

    plain: Any
    inner: Any  # fitted to the rows less their centres
    predicts_posterior_mean: bool

    def usable(self, X: Array) -> Mask:
        return is_noisy(rows := self._rows(X)) | is_exact(rows)

    def residuals(self, X: Array) -> Array:
        """Return what `inner` takes."""
        rows = GivenPrior(self.inner).residuals(self._rows(X[:, :-2]), _centers(X))
        return np.column_stack([rows.x, rows.sigma, rows.covariates])

    def predict(self, X: Array) -> Array:
        if self.predicts_posterior_mean:
            return self.posterior(X).mean()
        means = GivenPrior(self.inner).means(self._rows(X[:, :-2]), _centers(X))
        return self.plain._stabilizer.function.restore(means) if self._is_stabilized else means

    def posterior(self, X: Array) -> Posterior:
        rows = self._rows(X[:, :-2]).with_centers(_centers(X.copy()))
        choice = np.select([is_exact(rows), is_noisy(rows) | is_blank(rows)], [0, 1], -1)
        exact = replace(rows, x=X[:, 0].copy())
        return Posterior([Part(ExactRule(), exact), Part(self, rows)], choice)

    @property
    def n_components(self) -> int:
        return self.inner._posterior_rule.n_components * (3 if self._is_sized else 1)

    def distribution(self, rows: Rows) -> RowMixtures | RestoredDistribution:
        assert rows.centers is not None
        posterior = GivenPrior(self.inner).distribution(rows, rows.centers)
        if not self._is_sized:
            return posterior
        function = self.plain._stabilizer.function
        if self._is_stabilized:
            return RestoredDistribution(posterior, function)
        return within_bounds(posterior, function.plainest())

    def _losses(self, X: Array, upper_bound: bool = False) -> Array:
        (x, sigma), moved = self._raw(X), X.copy()
        sigma = np.where(sigma < np.inf, sigma, np.nan)
        moved[:, 0] += (step := _DIFFERENCE * np.nan_to_num(sigma))
        slope = (self.predict(moved) - (means := self.predict(X))) / np.where(step > 0, step, 1)
        return stein_risk(sigma, means - x, slope - 1, upper_bound)

    def _raw(self, X: Array) -> tuple[Array, Array]:
        rows = self.plain._read(X[:, :-2])
        return rows.x, rows.sigma if self._is_stabilized else self._rows(X[:, :-2]).sigma

    @property
    def _predicts_posterior_mean(self) -> bool:
        return self.predicts_posterior_mean

    @property
    def _is_sized(self) -> bool:
        return isinstance(self.plain, StabilizedShrinker)

    @property
    def _is_stabilized(self) -> bool:
        return self._is_sized and bool(self.plain.weights_[-1] >= 1 / 2)

    def _rows(self, X: Array) -> Rows:
        """Return the rows on the scale, and with the noise, that the plain fit favoured."""
        rows = self.plain._read(X)
        if self._is_stabilized:
            rows = self.plain._stabilizer.stabilize(rows)
        elif self._is_sized:
            rule = self.plain.rule_.standard.pooled[self.plain.weights_[:-1].argmax()]
            sigma = np.where(np.isnan(rows.sigma), np.nan, rule.plain_rows(rows).sigma)
            rows = replace(rows, sigma=sigma)
        return Rows(rows.x, rows.sigma, rows.covariates)


@dataclass(frozen=True, eq=False)
class FormerCenteredCounts(Stored):
    """The rule of an estimator of counts whose last two columns are a centre and its variance."""

    rule: CountRule

    @property
    def family(self) -> str:
        return self.rule.family

    @property
    def n_components(self) -> int:
        return self.rule.n_components

    def distribution(self, columns: Array) -> ConjugateMixture:
        return self.rule.distribution(columns[:, :-2], _centers(columns))

    def losses(self, columns: Array) -> Array:
        return self.rule.losses(columns[:, :-2], _centers(columns))


@dataclass(frozen=True, eq=False)
class FormerRates(Stored):
    """For counts. The centres are on the scale of the link, and `inner` takes them as they are."""

    plain: AutoCountShrinker
    inner: AutoCountShrinker

    def usable(self, X: Array) -> Mask:
        return is_informative(X, self.plain._hidden)

    def residuals(self, X: Array) -> Array:
        """Return what `inner` takes."""
        link, (center, variance) = LINKS[self.plain.family], X[:, -2:].T
        center = center + link.mean_shift(link.rate(center), variance)
        return np.column_stack([X[:, :-2], center, variance])

    def predict(self, X: Array) -> Array:
        return self.inner.predict(self.residuals(X))

    def posterior(self, X: Array) -> Posterior:
        return self.inner.posterior(self.residuals(X))

    def _losses(self, X: Array, upper_bound: bool = False) -> Array:
        return self.inner._losses(self.residuals(X))

    def _raw(self, X: Array) -> tuple[Array, Array]:
        return self.inner._raw(self.residuals(X))


@dataclass(frozen=True, eq=False)
class FormerLayout(Stored):
    labels: tuple[Labels, ...]
    axes: tuple[Hashable, ...]
    are_dates: bool
    size_column: int
    usual_sizes: Array  # for each level of the first label, and last for any other

    def __call__(self, columns: Columns, X: Array, first_covariate: int) -> Positions:
        at = Layout(self.labels, self.axes, self.are_dates, first_covariate)(columns, X)
        level = np.minimum(at.labels[:, 0], len(self.usual_sizes) - 1) if self.labels else -1
        size = log_or_nan(X[:, self.size_column])
        return replace(at, size=np.where(np.isnan(size), self.usual_sizes[level], size))


@dataclass(frozen=True, eq=False)
class FormerRelated(Stored):
    """`model` is None if the rows showed no relation."""

    layout: FormerLayout
    effects: FormerEffects
    model: FormerMeans | FormerRates | None
    memory: Memory
    ids: tuple[Labels, ...]
    fitted_ids: Indices
    first_covariate: int
    size_variance: float  # what an unknown size leaves open
    variances: dict[Hashable, float]

    @property
    def share(self) -> float:
        return float(self.model is not None)

    @property
    def fitted_rows(self) -> FittedRows:
        return FittedRows(self.memory, self.ids, self.fitted_ids)

    def effect_lines(self) -> list[EffectLine]:
        return effect_lines(self.effects.of_labels(), self.layout.labels)

    def for_table(self, columns: Columns, X: Array) -> tuple[FormerMeans | FormerRates, Array]:
        assert self.model is not None
        at = self.layout(columns, X, first := self.first_covariate)
        centers = self.fitted_rows.centers(columns, X, at, self.model.usable(X), first)
        if (is_new := np.isnan(centers[:, 0]) & ~np.isnan(at.covariates.sum(axis=1))).any():
            centers[is_new] = self.effects.centers(at[is_new])
            has_no_size = np.isnan(log_or_nan(X[is_new, self.layout.size_column]))
            centers[is_new, 1] += self.size_variance * has_no_size
        return self.model, np.hstack([X, centers])

    def for_shrinker(self, columns: Columns, X: Array) -> Array:
        model, array = self.for_table(columns, X)
        return model.residuals(array)


def _centers(X: Array) -> Centers:
    return Centers(X[:, -2], X[:, -1], np.ones(len(X)))
