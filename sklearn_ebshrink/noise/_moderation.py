"""From standard errors with few degrees of freedom to moderated ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._core.data.rows import SIGMA_LIMITS, Rows, select
from .._core.data.sampling import spaced_sample
from .._core.noise.variance_prior import (
    VariancePrior,
    covariates_that_read_variances,
    fit_variance_prior,
    zero_sigmas_are_noise,
)
from .._core.utils.arrays import Array
from .._stored import Stored

# Gauss-Legendre's two points on the unit interval, of equal weight.
_UNIT_NODES = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
# Enough rows to know the prior's degrees of freedom to a percent or two.
_MAX_PRIOR_ROWS = 100_000
# A t distribution with this many degrees of freedom is normal, for every purpose here.
_LARGEST_DF = 1e6
# Equal values can leave a sigma of this share of the usual one, not exactly zero.
_ROUNDING_ERROR = 1e-7


@dataclass(frozen=True, eq=False)
class Moderator(Stored):
    """The prior of the variances, in multiples of ``unit**2``.

    A moderated row has the moderated sigma, its own `df`, and a `prior_sigma`.
    """

    prior: VariancePrior
    unit: float
    zero_is_noise: bool

    @staticmethod
    def of(rows: Rows) -> Moderator:
        """`rows` are complete, with a finite sigma. Some sigma is positive."""
        zero_is_noise = zero_sigmas_are_noise(rows.x, rows.sigma)
        unit = float(np.median(rows.sigma[rows.sigma > 0]))
        rows = _estimated(rows, unit, zero_is_noise)
        if not (rows.sigma > 0).any():
            return Moderator(VariancePrior(0.0, 0.0), unit, False)
        variance, df = _squared(rows.sigma / unit), cast(Array, rows.df)
        prior = fit_variance_prior(variance, df, rows.covariates, may_follow_df=True)
        return Moderator(prior, unit, zero_is_noise)

    def covariates_that_read_sigma(self, rows: Rows) -> tuple[int, ...]:
        rows = _estimated(spaced_sample(rows), self.unit, self.zero_is_noise)
        if not (rows.sigma > 0).any():
            return ()
        variance = _squared(rows.sigma / self.unit)
        return covariates_that_read_variances(variance, cast(Array, rows.df), rows.covariates)

    def moderate(self, rows: Rows) -> Rows:
        df = np.minimum(cast(Array, rows.df), _LARGEST_DF)
        scale = self.prior.scale(df, rows.covariates)
        own_share = self._own_share(df)
        own = np.where(df == 0, 0, _squared(rows.sigma / self.unit))
        sigma = self.unit * np.sqrt(own_share * own + (1 - own_share) * scale)
        is_exact = (rows.sigma == 0) & (df > 0) & (not self.zero_is_noise)
        sigma = np.where(is_exact | (rows.sigma == np.inf) | (df == _LARGEST_DF), rows.sigma, sigma)
        if self.prior.df == 0:  # no row told of the variances, so nothing stands in for a sigma
            sigma = np.where(df == 0, np.inf, sigma)
        prior_sigma = self.unit * np.sqrt(scale)
        return replace(rows, sigma=sigma, df=df, prior_sigma=prior_sigma)

    def with_total_df(self, rows: Rows) -> Rows:
        """``(x - mu) / sigma`` is Student's t on the row's and the prior's degrees of freedom."""
        df = np.minimum(cast(Array, rows.df) + self.prior.df, _LARGEST_DF)
        return replace(
            rows, df=np.where(df > 0, df, _LARGEST_DF), stated_sigma=None, prior_sigma=None
        )

    def with_one_variance(self, rows: Rows) -> Rows:
        """Return the rows with normal noise of their `pooled_sigma`."""
        sigma = self.pooled_sigma(rows)
        return replace(rows, sigma=sigma, df=None, stated_sigma=None, prior_sigma=None)

    def pooled_sigma(self, rows: Rows) -> Array:
        """The prior's sigma, except where the row's own is known or it has no information."""
        is_own = (rows.df == _LARGEST_DF) | (rows.sigma == np.inf)
        return np.where(is_own, rows.sigma, cast(Array, rows.prior_sigma))

    def stein_terms(
        self, shift_of: Callable[[Rows], tuple[Array, Array]], rows: Rows
    ) -> tuple[Array, Array, Array]:
        """The raw sigma, a rule's shift, and the slope that makes SURE unbiased with that sigma.

        If ``s**2`` has ``df`` degrees of freedom, ``E[true variance * h(s**2)]`` equals
        ``E[s**2 * h(u * s**2)]`` for any ``h``, where ``u**(df / 2)`` is uniform.
        """
        df, prior_sigma = cast(Array, rows.df), cast(Array, rows.prior_sigma)
        own_share = self._own_share(df)
        from_prior = np.minimum((1 - own_share) * (prior_sigma / rows.sigma) ** 2, 1)
        slopes = []
        for node in _UNIT_NODES:
            lowered = from_prior + (1 - from_prior) * node ** (2 / np.maximum(df, 1))
            slopes.append(shift_of(replace(rows, sigma=rows.sigma * np.sqrt(lowered)))[1])
        # Where a row's own variance has no share, the prior's is the best estimate of it.
        ratio = np.divide(1 - from_prior, own_share, out=np.ones(len(df)), where=own_share > 0)
        return rows.sigma * np.sqrt(ratio), shift_of(rows)[0], np.mean(slopes, axis=0)

    def _own_share(self, df: Array) -> Array:
        return np.where(df == _LARGEST_DF, 1, self.prior.own_share(df))


def _estimated(rows: Rows, unit: float, zero_is_noise: bool) -> Rows:
    """The rows that tell of the prior."""
    df, sigma = cast(Array, rows.df), np.where(rows.sigma < _ROUNDING_ERROR * unit, 0, rows.sigma)
    tells = (df > 0) & (df < _LARGEST_DF) & (zero_is_noise | (sigma > 0))
    return spaced_sample(select(replace(rows, sigma=sigma), tells), _MAX_PRIOR_ROWS)


def _squared(sigma: Array) -> Array:
    return np.where(sigma == 0, 0, sigma.clip(*SIGMA_LIMITS) ** 2)
