"""Shrinking each row toward a centre of its own, which related rows have given it.

An array here has a plain estimator's columns, and then each centre and its variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.base import clone

from .._core.base.rule import stein_risk
from .._core.base.stack import fit_copy, rows_for
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, UserUnits, is_blank, is_exact, is_noisy
from .._core.data.sampling import robust_sd
from .._core.findings import deferred_warnings
from .._core.likelihoods.base import Training
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.posteriors.part import ExactRule, Part
from .._core.posteriors.posterior import Posterior
from .._core.related.fit import Fit, LeftOut
from .._core.utils.arrays import Array, Mask
from .._stored import Stored
from ..counts import LEAST_SEEN, LINKS, AutoCountShrinker, is_informative
from ..ensemble import AutoShrinker
from ..linear import FayHerriot
from ..noise import ModeratedShrinker, RestoredDistribution, StabilizedShrinker, within_bounds

# A count's location moves by at most this much in a step, or Newton's method could overshoot.
_LONGEST_STEP = 1.5
# A prior this narrow stands for a known rate.
_NARROW = 0.01
# Variances whose prior has this many degrees of freedom vary about as those of normal values do.
_NORMAL_DF = 20
# The slope of an estimate is taken over this share of sigma.
_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class Means(Stored):
    """For estimates and means. `plain` was fitted without the relations, and knows the noise."""

    plain: Any
    inner: Any = None  # fitted to the rows less their centres
    # A stored state is known by its fields, and this one tells it from that of `Rates`.
    predicts_posterior_mean: bool = True

    def usable(self, X: Array) -> Mask:
        return is_noisy(rows := self._rows(X)) | is_exact(rows)

    def related(self, fit: Fit, X: Array) -> tuple[LeftOut, float, float]:
        """The Gaussian model of usable rows, and the origin and scale that lead back from it."""
        rows = self._rows(X)
        origin, scale = float(np.median(rows.x)), np.hypot(robust_sd(rows.x), np.median(rows.sigma))
        scale = scale or rows.sigma.max()
        return (
            fit.leaving_out(
                (rows.x - origin) / scale, (rows.sigma / scale) ** 2, robust=not self._is_skewed
            ),
            origin,
            scale,
        )

    def fitted(self, X: Array, has_heavy_tails: bool) -> Means:
        rows, shrinker = self._centered(X), self._template(has_heavy_tails)
        residuals = in_standard_order(_residuals(rows[is_noisy(rows)]))
        data = Training(residuals, UserUnits(), np.ones(len(residuals), dtype=bool))
        inner = fit_copy(shrinker, data)
        if self._is_sized and self.plain.shrinker is None and isinstance(inner, FayHerriot):
            # Exact zeros would bring a floor with them, which leaves outliers in the noise alone.
            inner._bayes_rule = partial(cast(Any, inner._bayes_rule), zeros=False)
        return Means(self.plain, inner, self.plain._predicts_posterior_mean)

    def residuals(self, X: Array) -> Array:
        """What `inner` takes."""
        rows = self._for_inner(self._centered(X))
        return np.column_stack([rows.x, rows.sigma, rows.covariates])

    def predict(self, X: Array) -> Array:
        if self.predicts_posterior_mean:
            return self.posterior(X).mean()
        rows = self._centered(X)
        (center, variance), residuals = _center(rows), self._for_inner(rows)
        means = center + self.inner._means(residuals)
        means += np.where(is_blank(rows), 0, variance / residuals.sigma**2 * (rows.x - means))
        return self._function.restore(means) if self._is_stabilized else means

    def posterior(self, X: Array) -> Posterior:
        rows = self._centered(X)
        choice = np.select([is_exact(rows), is_noisy(rows) | is_blank(rows)], [0, 1], -1)
        exact = replace(rows, x=X[:, 0].copy())
        return Posterior([Part(ExactRule(), exact), Part(self, rows)], choice)

    @property
    def n_components(self) -> int:
        return self.inner._posterior_rule.n_components * (3 if self._is_sized else 1)

    def distribution(self, rows: Rows) -> RowMixtures | RestoredDistribution:
        """The centre's error is noise to `inner`. It is then given back as a part of the truth."""
        (center, variance), residuals = _center(rows), self._for_inner(rows)
        own = self.inner._posterior_rule.distribution(residuals).affine(center, 1.0)
        share, x = variance / residuals.sigma**2, np.where(is_blank(rows), center, rows.x)
        means = own.means + share * (x - own.means)
        scales = np.sqrt((1 - share) * ((1 - share) * own.scales**2 + variance))
        means[list(own.zeros)] = scales[list(own.zeros)] = 0
        posterior = replace(own, means=means, scales=scales)
        if self._is_stabilized:
            return RestoredDistribution(posterior, self._function)
        return within_bounds(posterior, self._function.plainest()) if self._is_sized else posterior

    def _losses(self, X: Array, upper_bound: bool = False) -> Array:
        """SURE, which holds because no row's centre has seen it."""
        (x, sigma), moved = self._raw(X), X.copy()
        sigma = np.where(sigma < np.inf, sigma, np.nan)
        moved[:, 0] += (step := _DIFFERENCE * np.nan_to_num(sigma))
        slope = (self.predict(moved) - (means := self.predict(X))) / np.where(step > 0, step, 1)
        return stein_risk(sigma, means - x, slope - 1, upper_bound)

    def _raw(self, X: Array) -> tuple[Array, Array]:
        rows = self.plain._read(X[:, :-2])
        return rows.x, rows.sigma if self._is_stabilized else self._centered(X).sigma

    @property
    def _predicts_posterior_mean(self) -> bool:
        return self.predicts_posterior_mean

    @property
    def _is_sized(self) -> bool:
        return isinstance(self.plain, StabilizedShrinker)

    @property
    def _is_stabilized(self) -> bool:
        return self._is_sized and bool(self.plain.weights_[-1] >= 1 / 2)

    @property
    def _function(self) -> Any:
        return self.plain._stabilizer.function

    def _rows(self, X: Array) -> Rows:
        """On the scale, and with the noise, that the plain fit favoured."""
        rows = self.plain._read(X)
        if self._is_stabilized:
            rows = self.plain._stabilizer.stabilize(rows)
        elif self._is_sized:
            rule = self.plain.rule_.standard.pooled[self.plain.weights_[:-1].argmax()]
            sigma = np.where(np.isnan(rows.sigma), np.nan, rule.plain_rows(rows).sigma)
            rows = replace(rows, sigma=sigma)
        return Rows(rows.x, rows.sigma, rows.covariates)

    def _for_inner(self, rows: Rows) -> Rows:
        return rows_for(self.inner._uses_covariates, _residuals(rows))

    def _centered(self, X: Array) -> Rows:
        return replace(self._rows(X[:, :-2]), center=X[:, -2:].copy())

    @property
    def _is_skewed(self) -> bool:
        """Whether a pooled variance stands for noise that is far from normal."""
        if not self._is_sized or self._is_stabilized:
            return False
        return bool(self.plain.rule_.standard.pooled[-1].noise.within.df < _NORMAL_DF)

    def _template(self, has_heavy_tails: bool) -> Any:
        if isinstance(self.plain, ModeratedShrinker):
            return AutoShrinker()
        if not self._is_sized:
            return self.plain
        # Under a pooled variance, a prior of any shape would take some of the noise for signal.
        is_free = self._is_stabilized or (has_heavy_tails and not self._is_skewed)
        return self.plain.shrinker or (AutoShrinker() if is_free else FayHerriot())


def _center(rows: Rows) -> Array:
    return cast(Array, rows.center).T


def _residuals(rows: Rows) -> Rows:
    center, variance = _center(rows)
    sigma = np.hypot(rows.sigma, np.sqrt(variance))
    return Rows(rows.x - center, sigma, rows.covariates, offset=center)


@dataclass(frozen=True, eq=False)
class Rates(Stored):
    """For counts. The centres are on the scale of the link, and `inner` takes them as they are."""

    plain: AutoCountShrinker
    inner: Any = None

    def usable(self, X: Array) -> Mask:
        return is_informative(X, self.plain._hidden)

    def related(self, fit: Fit, X: Array) -> tuple[LeftOut, float, float]:
        """By penalised quasi-likelihood: each count is a normal row near its fitted location."""
        link, hidden, (count, size) = LINKS[self.plain.family], self.plain._hidden, X[:, :2].T
        rate = np.maximum(self.plain.predict(X), np.finfo(float).tiny)
        location = np.log(rate / np.maximum(1 - link.event_share(rate), np.finfo(float).eps))
        origin, is_hidden = float(np.median(location)), np.isnan(count)

        def renew(fitted: Array) -> tuple[Array, Array]:
            location[:] += np.clip(origin + fitted - location, -_LONGEST_STEP, _LONGEST_STEP)
            rate, expected = link.rate(location), count.copy()
            information = link.variance(rate, size)
            if hidden:
                prior = link.priors(location[is_hidden], np.full(is_hidden.sum(), _NARROW))
                _, (expected[is_hidden],), (unseen,) = hidden.terms(prior, size[is_hidden])
                information[is_hidden] *= np.maximum(
                    1 - unseen / information[is_hidden], LEAST_SEEN
                )
            return location - origin + (expected - rate * size) / information, 1 / information

        return fit.leaving_out(*renew(location - origin), renew, robust=False), origin, 1.0

    def fitted(self, X: Array, has_heavy_tails: bool) -> Rates:
        inner = clone(self.plain)
        inner._has_centers = True
        with deferred_warnings():  # the plain fit has said it all
            return Rates(self.plain, inner.fit(self.residuals(X)))

    def residuals(self, X: Array) -> Array:
        """What `inner` takes."""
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
