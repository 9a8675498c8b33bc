"""Gamma priors for Poisson rates and beta priors for probabilities: mixtures, and their links."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, ndtri, xlogy

from .._core.mixtures.prior import normalize_logs
from .._core.mixtures.row_mixtures import (
    draw_components,
    invert_cdf,
    quantile_bracket,
)
from .._core.utils.arrays import Array, Indices
from .._stored import Stored

# The variance of one unit of exposure, or one trial, on the variance-stabilised scale.
_UNIT_VARIANCE = 0.25
# The shape of Jeffreys' prior, for both families.
JEFFREYS = 0.5
# The vague gamma component has this many times the largest mean of the others.
_VAGUE_MEAN_RATIO = 10
# A component with less posterior weight cannot move a quantile.
_NEGLIGIBLE_WEIGHT = 1e-13
# Odds beyond this, or rates this far from their unit, would lose the likelihood's digits.
_LARGEST_LOGIT, _LARGEST_LOG = 21, 200
_EPSILON = np.finfo(float).eps
# The vague gamma prior has this many times the largest rate as its mean.
_VAGUE_RATE_RATIO = 2


@dataclass(frozen=True, eq=False)
class ConjugateMixture(Stored, ABC):
    """One prior, with arrays of shape ``(n_components,)``, or a column for each row."""

    weights: Array
    alpha: Array
    beta: Array

    @classmethod
    @abstractmethod
    def around(cls, centers: Array, widths: Array) -> Self:
        """Equal components with about these centres and widths on the variance-stabilised scale."""

    @staticmethod
    @abstractmethod
    def stabilized(rate: Array) -> Array:
        """A rate on the variance-stabilised scale."""

    @abstractmethod
    def _with_vague_component(self) -> tuple[Array, Array]: ...

    @staticmethod
    @abstractmethod
    def _added(x: Array, known: Array) -> Array:
        """What a row adds to beta."""

    @staticmethod
    @abstractmethod
    def _log_constant(x: Array, known: Array) -> Array:
        """The factor of a row's likelihood that is free of the rate."""

    @staticmethod
    @abstractmethod
    def _log_normalizer(alpha: Array, beta: Array) -> Array: ...

    @staticmethod
    @abstractmethod
    def _distribution(alpha: Array, beta: Array) -> tuple[Any, dict[str, Array]]:
        """SciPy's distribution and its arguments."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def with_means(self, means: Array) -> Self:
        """Components with other means, and about the same relative spread."""

    @classmethod
    @abstractmethod
    def with_moments(cls, weights: Array, means: Array, variances: Array) -> Self: ...

    @abstractmethod
    def next_count_ratio(self, x: float, known: Array) -> Array:
        """The probability of ``x + 1`` over that of `x`, under each component of this prior."""

    @classmethod
    def blend(cls, parts: Sequence[Self], shares: Sequence[float]) -> Self:
        """Return the mixture of several posteriors."""
        weights = np.vstack(
            [part.weights * share for part, share in zip(parts, shares, strict=True)]
        )
        return cls(weights, np.vstack([p.alpha for p in parts]), np.vstack([p.beta for p in parts]))

    def given(self, x: Array, known: Array) -> Self:
        """Each row's posterior under each component of this prior. The weights stay."""
        alpha, beta = _by_row(self.alpha) + x, _by_row(self.beta) + self._added(x, known)
        return type(self)(self.weights, alpha, beta)

    def with_outliers(self, share: float) -> Self:
        """Add a vague component, so that a row unlike all others keeps its own rate."""
        return type(self)(
            np.append((1 - share) * self.weights, share), *self._with_vague_component()
        )

    def of_rows(self, rows: Any) -> Self:
        """The prior of some rows, if it differs by row."""
        alpha, beta = (
            a[:, rows] if _by_row(a).shape[1] > 1 else a for a in (self.alpha, self.beta)
        )
        return type(self)(self.weights, alpha, beta)

    def reweighted(self, weights: Array) -> Self:
        used = weights > 0
        return type(self)(weights[used], self.alpha[used], self.beta[used])

    def log_likelihoods(self, x: Array, known: Array) -> Array:
        """The log probability of each row under each component of this prior."""
        return self._log_ratios(x, self._added(x, known)) + self._log_constant(x, known)

    def update(self, x: Array, known: Array) -> tuple[Self, Array]:
        """The rows' posteriors under this prior, and their log marginal probabilities."""
        return self.update_together([self], x, known)

    @classmethod
    def update_together(cls, parts: Sequence[Self], x: Array, known: Array) -> tuple[Self, Array]:
        """The same for a prior in parts, of which only some may differ by row."""
        added = cls._added(x, known)
        logs = [part._log_ratios(x, added) + np.log(_by_row(part.weights)) for part in parts]
        weights, log_marginal = normalize_logs(np.vstack(logs))
        alpha = np.vstack([_by_row(part.alpha) + x for part in parts])
        beta = np.vstack([_by_row(part.beta) + added for part in parts])
        return cls(weights, alpha, beta), log_marginal + cls._log_constant(x, known)

    def _log_ratios(self, x: Array, added: Array) -> Array:
        alpha, beta = _by_row(self.alpha), _by_row(self.beta)
        return self._log_normalizer(alpha + x, beta + added) - self._log_normalizer(alpha, beta)

    def component_means(self) -> Array:
        return self.moments()[0]

    def mean(self) -> Array:
        return (self.weights * self.component_means()).sum(axis=0)

    def variance(self) -> Array:
        means, variances = self.moments()
        return (self.weights * (variances + (means - self.mean()) ** 2)).sum(axis=0)

    def std(self) -> Array:
        return np.sqrt(self.variance())

    def quantile(self, level: float) -> Array:
        def cdf_and_density(value: Array, rows: Indices) -> tuple[Array, Array]:
            weights = self.weights[:, rows]
            matters = weights > _NEGLIGIBLE_WEIGHT
            row = matters.nonzero()[1]
            law, arguments = self._distribution(
                self.alpha[:, rows][matters], self.beta[:, rows][matters]
            )
            terms = law.cdf(value[row], **arguments), np.exp(law.logpdf(value[row], **arguments))
            cdf, density = (np.bincount(row, weights[matters] * term) for term in terms)
            return cdf.astype(float), density.astype(float)

        mean, std = self.mean(), self.std()
        law, arguments = self._distribution(self.alpha[0], self.beta[0])
        least, most = law.support(**arguments)
        low, high = quantile_bracket(mean, std, level).clip(least, most)
        # Wilson and Hilferty's cube, from the nearer end of the support.
        end = np.where(most - mean < mean - least, most, least)
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = std / (mean - end) / 3
            guess = end + (mean - end) * (1 - spread**2 + ndtri(level) * spread) ** 3
        guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
        return invert_cdf(cdf_and_density, level, guess, low, high, std)

    def tails(self, value: Array | float) -> Array:
        law, arguments = self._distribution(self.alpha, self.beta)
        below, above = (
            (self.weights * side(value, **arguments)).sum(axis=0) for side in (law.cdf, law.sf)
        )
        return np.minimum(np.column_stack([below, 0 * below, above]), 1)

    def exceedance(self, value: float) -> Array:
        return self.tails(value)[:, 2]

    def shortfall(self, value: float) -> Array:
        return self.tails(value)[:, 0]

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        drawn = draw_components(self.weights, n_samples, random)
        law, arguments = self._distribution(self.alpha[drawn], self.beta[drawn])
        return law.rvs(**arguments, size=drawn[0].shape, random_state=random)


def _by_row(values: Array) -> Array:
    return values.reshape(len(values), -1)


class GammaMixture(ConjugateMixture):
    """`alpha` holds the shapes of gamma distributions, and `beta` their rates."""

    @classmethod
    def around(cls, centers: Array, widths: Array) -> Self:
        beta = _UNIT_VARIANCE / widths**2
        return cls(np.full(len(beta), 1 / len(beta)), beta * centers**2 + JEFFREYS, beta)

    @staticmethod
    def stabilized(rate: Array) -> Array:
        return np.sqrt(rate)

    def _with_vague_component(self) -> tuple[Array, Array]:
        rate = JEFFREYS / _VAGUE_MEAN_RATIO / float(self.component_means().max())
        return np.r_[self.alpha, JEFFREYS], np.r_[self.beta, rate]

    @staticmethod
    def _added(x: Array, known: Array) -> Array:
        return known

    @staticmethod
    def _log_constant(x: Array, known: Array) -> Array:
        return xlogy(x, known) - gammaln(x + 1)

    def with_means(self, means: Array) -> Self:
        return type(self)(self.weights, self.alpha, self.alpha / means)

    @classmethod
    def with_moments(cls, weights: Array, means: Array, variances: Array) -> Self:
        return cls(weights, means**2 / variances, means / variances)

    def next_count_ratio(self, x: float, known: Array) -> Array:
        return (_by_row(self.alpha) + x) / (x + 1) * known / (_by_row(self.beta) + known)

    @staticmethod
    def _log_normalizer(alpha: Array, beta: Array) -> Array:
        return gammaln(alpha) - alpha * np.log(beta)

    @staticmethod
    def _distribution(alpha: Array, beta: Array) -> tuple[Any, dict[str, Array]]:
        return stats.gamma, {"a": alpha, "scale": 1 / beta}

    def moments(self) -> tuple[Array, Array]:
        means = self.alpha / self.beta
        return means, means / self.beta


class BetaMixture(ConjugateMixture):
    """`alpha` and `beta` hold the two shapes of beta distributions."""

    @classmethod
    def around(cls, centers: Array, widths: Array) -> Self:
        trials = _UNIT_VARIANCE / widths**2
        alpha, beta = (
            trials * np.sin(centers) ** 2 + JEFFREYS,
            trials * np.cos(centers) ** 2 + JEFFREYS,
        )
        return cls(np.full(len(beta), 1 / len(beta)), alpha, beta)

    @staticmethod
    def stabilized(rate: Array) -> Array:
        return np.arcsin(np.sqrt(np.minimum(rate, 1)))

    def _with_vague_component(self) -> tuple[Array, Array]:
        return np.r_[self.alpha, JEFFREYS], np.r_[self.beta, JEFFREYS]

    @staticmethod
    def _added(x: Array, known: Array) -> Array:
        return np.maximum(known - x, 0)

    @staticmethod
    def _log_constant(x: Array, known: Array) -> Array:
        return -betaln(x + 1, np.maximum(known - x, 0) + 1) - np.log1p(known)

    def with_means(self, means: Array) -> Self:
        total = self.alpha + self.beta
        return type(self)(self.weights, total * means, total * np.maximum(1 - means, _EPSILON))

    @classmethod
    def with_moments(cls, weights: Array, means: Array, variances: Array) -> Self:
        total = np.maximum(means * (1 - means) / variances - 1, _EPSILON)
        return cls(weights, total * means, total * np.maximum(1 - means, _EPSILON))

    def next_count_ratio(self, x: float, known: Array) -> Array:
        failures = np.maximum(known - x - 1, 0)
        ratio = (
            (_by_row(self.alpha) + x) / (x + 1) * (failures + 1) / (_by_row(self.beta) + failures)
        )
        return ratio * (known >= x + 1)

    @staticmethod
    def _log_normalizer(alpha: Array, beta: Array) -> Array:
        return betaln(alpha, beta)

    @staticmethod
    def _distribution(alpha: Array, beta: Array) -> tuple[Any, dict[str, Array]]:
        return stats.beta, {"a": alpha, "b": beta}

    def moments(self) -> tuple[Array, Array]:
        total = self.alpha + self.beta
        return self.alpha / total, self.alpha * self.beta / (total**2 * (total + 1))


class Link(ABC):
    family: str
    kind: type[ConjugateMixture]

    @abstractmethod
    def rate(self, location: Array) -> Array: ...

    @abstractmethod
    def location(self, count: Any, size: Any) -> Any:
        """That of an observed rate, kept finite by half an event."""

    @abstractmethod
    def event_share(self, rate: Array) -> Array | float:
        """The share of trials that an event uses up: the variance is the mean times the rest."""

    @abstractmethod
    def shapes(self, location: Array, width: Array) -> tuple[Array, Array]:
        """Alpha and beta of the prior whose mean is at `location`."""

    @abstractmethod
    def overdispersion(self, rate: Array, size: Array, width: Array) -> Array:
        """The variance of a count under that prior, over its variance at a known rate."""

    @abstractmethod
    def vague_shapes(self, count: Array, size: Array) -> tuple[float, float]:
        """A prior under which any row keeps its own rate."""

    def variance(self, rate: Array, size: Array) -> Array:
        return size * rate * (1 - self.event_share(rate))

    def mean_shift(self, rate: Array, variance: Array) -> Array:
        """How far an error on the link scale moves the mean rate, away from the ends."""
        return np.log1p(variance / 2) * (1 - 2 * self.event_share(rate))

    def priors(self, location: Array, width: Array) -> ConjugateMixture:
        """A component for each line of `location` or `width`."""
        return self.kind(np.ones(1), *np.atleast_2d(*self.shapes(location, width)))


class LogLink(Link):
    family, kind = "poisson", GammaMixture

    def rate(self, location: Array) -> Array:
        return np.exp(np.clip(location, -_LARGEST_LOG, _LARGEST_LOG))

    def location(self, count: Any, size: Any) -> Any:
        return np.log((count + JEFFREYS) / size)

    def event_share(self, rate: Array) -> float:
        return 0.0

    def shapes(self, location: Array, width: Array) -> tuple[Array, Array]:
        return width**-2, width**-2 / self.rate(location)

    def overdispersion(self, rate: Array, size: Array, width: Array) -> Array:
        return 1 + width**2 * size * rate

    def vague_shapes(self, count: Array, size: Array) -> tuple[float, float]:
        # One event in a tiny exposure does not show a huge rate, so each row gets a typical one.
        per_event = size.sum() / (count.sum() + JEFFREYS)
        largest = np.max((count + 1) / (size + per_event))
        return JEFFREYS, float(JEFFREYS / (_VAGUE_RATE_RATIO * largest))


class LogitLink(Link):
    family, kind = "binomial", BetaMixture

    def rate(self, location: Array) -> Array:
        return 1 / (1 + np.exp(-np.clip(location, -_LARGEST_LOGIT, _LARGEST_LOGIT)))

    def location(self, count: Any, size: Any) -> Any:
        return np.log((count + JEFFREYS) / (size - count + JEFFREYS))

    def event_share(self, rate: Array) -> Array:
        return rate

    def shapes(self, location: Array, width: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(location, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        return (1 + odds) / width**2, (1 + 1 / odds) / width**2

    def overdispersion(self, rate: Array, size: Array, width: Array) -> Array:
        spread = width**2 * rate * (1 - rate)
        return 1 + np.maximum(size - 1, 0) * spread / (1 + spread)

    def vague_shapes(self, count: Array, size: Array) -> tuple[float, float]:
        return JEFFREYS, JEFFREYS


LINKS: dict[str, Link] = {"poisson": LogLink(), "binomial": LogitLink()}
