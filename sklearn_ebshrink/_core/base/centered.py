"""Noise models: the ways in which a fitted estimator can take centres from related rows.

An estimator that averages over several accounts of its noise has one for each. A noise model gives
the mixed model its observations, and then fits a prior for what the centres leave.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar, cast

import numpy as np

from ..._stored import Stored
from ..bayes.rule import BayesRule, fit_bayes_rule
from ..data.ordering import in_standard_order
from ..data.rows import Centers, Rows, Units, UserUnits, is_blank, is_exact, is_noisy
from ..data.sampling import spaced_sample
from ..likelihoods.base import NORMAL, Dependence, Likelihood, Training
from ..mixtures.row_mixtures import RowMixtures
from ..posteriors.part import Distribution
from ..regression.location_scale import STANDARD
from ..related.observations import Estimates, Observations
from ..utils.arrays import Array, Mask
from .rule import RescaledRule
from .shrinker import BaseShrinker, PosteriorShrinker
from .stack import fit_copy, rows_for

# Enough rows for the shape of what the centres leave.
_PRIOR_ROWS = 30_000

Input = TypeVar("Input", Rows, Array)
Prior = TypeVar("Prior")


class Blendable(Distribution, Protocol):
    def blend(self, parts: Sequence[Self], shares: Sequence[float]) -> Distribution:
        """Return the mixture of several posteriors of this kind."""


class PriorRule(Protocol):
    """A fitted prior with its likelihood, for rows with finite or infinite sigma."""

    @property
    def n_components(self) -> int: ...

    def shift(self, rows: Rows) -> tuple[Array, Array]: ...

    def log_density(self, rows: Rows) -> Array: ...

    def distribution(self, rows: Rows) -> RowMixtures: ...


class NoiseModel(ABC, Generic[Input, Prior]):
    """Its methods take the rows that its estimator reads."""

    # Models of one name have the same observations, and so share their centres.
    name = ""
    weight = 1.0
    # How far the data can tell a unit's scale from its noise, from zero to one.
    freedom = 1.0
    size_may_predict = True

    @abstractmethod
    def informs(self, rows: Input) -> Mask:
        """Return which rows tell their relatives something."""

    @abstractmethod
    def serves(self, rows: Input) -> Mask:
        """Return which rows have a posterior that depends on their centre."""

    @abstractmethod
    def sizes(self, rows: Input) -> Array:
        """Return the log of a standard error that is free of the row's noise, or else NaN."""

    @abstractmethod
    def observations(self, rows: Input) -> Observations: ...

    @abstractmethod
    def fit_prior(self, rows: Input, centers: Centers) -> tuple[Prior, Array | None]:
        """Return the prior about the centres, and some rows' gains in log density from it."""

    @abstractmethod
    def posterior(self, rows: Input, prior: Prior, centers: Centers) -> Blendable: ...

    @abstractmethod
    def plain_posterior(self, rows: Input) -> Blendable:
        """Return the posterior under this noise without the centres."""

    @property
    @abstractmethod
    def n_plain_components(self) -> int: ...


class EstimateNoise(NoiseModel[Rows, Prior]):
    """For estimates whose noise is normal, or a mixture of normals, on some scale."""

    likelihood: Likelihood = NORMAL

    def seen(self, rows: Rows) -> Rows:
        """Return the rows on that scale, with the sigma of this model."""
        return rows

    def informs(self, rows: Rows) -> Mask:
        return is_noisy(rows) | is_exact(rows)

    def serves(self, rows: Rows) -> Mask:
        return is_noisy(rows) | is_blank(rows)

    def sizes(self, rows: Rows) -> Array:
        return log_or_nan(self.seen(rows).sigma)

    def observations(self, rows: Rows) -> Estimates:
        seen = self.seen(rows)
        return Estimates(seen.x, np.where(rows.sigma > 0, seen.sigma, 0), seen.df)

    def _training_rows(self, rows: Rows, centers: Centers, size: int) -> Rows:
        """Return a sample that does not depend on the order of the rows."""
        noisy = np.flatnonzero(is_noisy(rows))
        return spaced_sample(in_standard_order(rows.with_centers(centers)[noisy]), size)


class BayesNoise(EstimateNoise[RescaledRule[BayesRule]]):
    """The centre and its error are part of the prior in the library's own Bayes rule."""

    plain: PriorRule
    dependence = Dependence()

    def fit_rule(self, data: Training) -> BayesRule:
        """Return the rule for rows with centres. Its prior may have any shape, and exact zeros."""
        return fit_bayes_rule(data, STANDARD, any_shape=True)

    def plain_rows(self, rows: Rows) -> Rows:
        """Return the rows that `plain` takes."""
        return self.seen(rows)

    def fit_prior(self, rows: Rows, centers: Centers) -> tuple[RescaledRule[BayesRule], Array]:
        sample = self._training_rows(rows, centers, _PRIOR_ROWS)
        around = self.seen(sample).without_covariates()
        residuals = Rows.plain(around.x - cast(Array, around.center), around.total_sigma)
        units, usable = Units.of(residuals, origin=0.0), np.ones(len(around), dtype=bool)
        data = Training(
            units.standardize(around), units, usable, self.dependence, {}, self.likelihood
        )
        rule = RescaledRule(self.fit_rule(data), units)
        alone = self.plain_rows(replace(sample, center=None, center_variance=None, spread=None))
        return rule, rule.log_density(around) - self.plain.log_density(alone)

    def posterior(self, rows: Rows, prior: RescaledRule[BayesRule], centers: Centers) -> Blendable:
        return prior.distribution(self.seen(rows).without_covariates().with_centers(centers))

    def plain_posterior(self, rows: Rows) -> Blendable:
        return self.plain.distribution(self.plain_rows(rows))

    @property
    def n_plain_components(self) -> int:
        return self.plain.n_components


class KnownNoise(BayesNoise):
    """Normal noise with a known sigma. If that sigma is in doubt, the prior must not follow it."""

    def __init__(self, plain: PriorRule, follows_size: bool) -> None:
        self.plain, self.follows_size = plain, follows_size

    def sizes(self, rows: Rows) -> Array:
        return super().sizes(rows) if self.follows_size else np.full(len(rows), np.nan)


@dataclass(frozen=True, eq=False)
class GivenPrior(Stored):
    """A shrinker of the user's, fitted to the rows less their centres.

    It may have no prior to add a centre's error to. So that error is noise to it, and is given back
    afterwards as a part of the true value. Under normal noise, that comes to the same.
    """

    shrinker: BaseShrinker

    @property
    def n_components(self) -> int:
        return self._posterior_rule.n_components

    def residuals(self, rows: Rows, centers: Centers) -> Rows:
        """Return what `shrinker` takes."""
        sigma = rows.with_centers(centers).total_sigma
        residuals = Rows(rows.x - centers.mean, sigma, rows.covariates, offset=centers.mean)
        return rows_for(self.shrinker._uses_covariates, residuals)

    def means(self, rows: Rows, centers: Centers) -> Array:
        residuals = self.residuals(rows, centers)
        means = centers.mean + self.shrinker._means(residuals)
        share = centers.variance / residuals.sigma**2
        return means + np.where(is_blank(rows), 0, share * (rows.x - means))

    def distribution(self, rows: Rows, centers: Centers) -> RowMixtures:
        residuals = self.residuals(rows, centers)
        own = self._posterior_rule.distribution(residuals).affine(centers.mean, 1.0)
        share = centers.variance / residuals.sigma**2
        means = own.means + share * (np.where(is_blank(rows), centers.mean, rows.x) - own.means)
        scales = np.sqrt((1 - share) * ((1 - share) * own.scales**2 + centers.variance))
        means[list(own.zeros)] = scales[list(own.zeros)] = 0
        return replace(own, means=means, scales=scales)

    @property
    def _posterior_rule(self) -> PriorRule:
        assert isinstance(self.shrinker, PosteriorShrinker)
        return self.shrinker._posterior_rule


class GivenNoise(EstimateNoise[GivenPrior]):
    """Normal noise with a shrinker of the user's, which alone decides what follows a row's size."""

    freedom = 0.0

    def __init__(self, shrinker: BaseShrinker) -> None:
        self.shrinker = shrinker

    def sizes(self, rows: Rows) -> Array:
        return np.full(len(rows), np.nan)

    def fit_prior(self, rows: Rows, centers: Centers) -> tuple[GivenPrior, None]:
        seen = self.seen(self._training_rows(rows, centers, len(rows)))
        assert seen.centers is not None
        residuals = in_standard_order(GivenPrior(self.shrinker).residuals(seen, seen.centers))
        data = Training(residuals, UserUnits(), np.ones(len(residuals), dtype=bool))
        return GivenPrior(fit_copy(self.shrinker, data)), None

    def means(self, rows: Rows, prior: GivenPrior, centers: Centers) -> Array:
        """Return the shrinker's estimates, which need not be the means of a posterior."""
        return prior.means(self.seen(rows), centers)

    def posterior(self, rows: Rows, prior: GivenPrior, centers: Centers) -> Blendable:
        return prior.distribution(self.seen(rows), centers)

    def plain_posterior(self, rows: Rows) -> Blendable:
        raise NotImplementedError("A given shrinker is not averaged with its plain fit.")

    n_plain_components = 0


def log_or_nan(values: Array) -> Array:
    """Return the logs of finite, positive values, and NaN for the others."""
    return np.log(np.where((values > 0) & (values < np.inf), values, np.nan))
