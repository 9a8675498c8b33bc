"""Mixtures of gamma priors for Poisson rates, and of beta priors for binomial probabilities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, xlogy

from .._core.mixtures.prior import normalize_logs
from .._core.mixtures.quantiles import QUANTILE_TOLERANCE, invert_cdf
from .._core.mixtures.row_mixtures import draw_components
from .._core.utils.arrays import Array, Indices
from .._stored import Stored

# The variance of one unit of exposure, or one trial, on the variance-stabilised scale.
_UNIT_VARIANCE = 0.25
# The shape of Jeffreys' prior, for both families.
_JEFFREYS = 0.5
# The vague gamma component has this many times the largest mean of the others.
_VAGUE_MEAN_RATIO = 10
# A component with less posterior weight cannot move a quantile.
_NEGLIGIBLE_WEIGHT = 1e-13
# Three log gammas are faster than a log beta, and up to here are good to ten decimals.
_LARGEST_SUM_FOR_GAMMAS = 1e5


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

    @classmethod
    @abstractmethod
    def with_moments(cls, weights: Array, means: Array, variances: Array) -> Self: ...

    @abstractmethod
    def _with_vague_component(self) -> tuple[Array, Array]: ...

    @staticmethod
    @abstractmethod
    def _evidence(x: Array, known: Array) -> tuple[Array, Array]:
        """What a row adds to beta, and the log of the constant factor of its likelihood."""

    @staticmethod
    @abstractmethod
    def _log_normalizer(alpha: Array, beta: Array) -> Array: ...

    @staticmethod
    @abstractmethod
    def _distribution(alpha: Array, beta: Array) -> tuple[Any, dict[str, Array]]:
        """SciPy's distribution and its arguments."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]: ...

    def with_outliers(self, share: float) -> Self:
        """Add a vague component, so that a row unlike all others keeps its own rate."""
        return type(self)(
            np.append((1 - share) * self.weights, share), *self._with_vague_component()
        )

    def reweighted(self, weights: Array) -> Self:
        used = weights > 0
        return type(self)(weights[used], self.alpha[used], self.beta[used])

    def log_likelihoods(self, x: Array, known: Array) -> Array:
        """The log probability of each row under each component of this prior."""
        added, constant = self._evidence(x, known)
        return self._log_ratios(x, added) + constant

    def update(self, x: Array, known: Array) -> tuple[Self, Array]:
        """The rows' posteriors under this prior, and their log marginal probabilities."""
        return self.update_together([self], x, known)

    @classmethod
    def update_together(cls, parts: Sequence[Self], x: Array, known: Array) -> tuple[Self, Array]:
        """The same for a prior in parts, of which only some may differ by row."""
        added, constant = cls._evidence(x, known)
        logs = [part._log_ratios(x, added) + np.log(_by_row(part.weights)) for part in parts]
        weights, log_marginal = normalize_logs(np.vstack(logs))
        alpha = np.vstack([_by_row(part.alpha) + x for part in parts])
        beta = np.vstack([_by_row(part.beta) + added for part in parts])
        return cls(weights, alpha, beta), log_marginal + constant

    def _log_ratios(self, x: Array, added: Array) -> Array:
        alpha, beta = _by_row(self.alpha), _by_row(self.beta)
        return self._log_normalizer(alpha + x, beta + added) - self._log_normalizer(alpha, beta)

    def component_means(self) -> Array:
        return self.moments()[0]

    def mean(self) -> Array:
        return (self.weights * self.component_means()).sum(axis=0)

    def std(self) -> Array:
        means, variances = self.moments()
        return np.sqrt((self.weights * (variances + (means - self.mean()) ** 2)).sum(axis=0))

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

        # Cantelli's inequality brackets the quantile of any distribution.
        mean, std, odds = self.mean(), self.std(), np.sqrt(level / (1 - level))
        law, arguments = self._distribution(self.alpha[0], self.beta[0])
        low, high = np.clip([mean - std / odds, mean + std * odds], *law.support(**arguments))
        return invert_cdf(
            cdf_and_density, level, (low + high) / 2, low, high, QUANTILE_TOLERANCE * std
        )

    def exceedance(self, value: float) -> Array:
        law, arguments = self._distribution(self.alpha, self.beta)
        return np.minimum((self.weights * law.sf(value, **arguments)).sum(axis=0), 1)

    def shortfall(self, value: float) -> Array:
        law, arguments = self._distribution(self.alpha, self.beta)
        return np.minimum((self.weights * law.cdf(value, **arguments)).sum(axis=0), 1)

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
        return cls(np.full(len(beta), 1 / len(beta)), beta * centers**2 + _JEFFREYS, beta)

    @staticmethod
    def stabilized(rate: Array) -> Array:
        return np.sqrt(rate)

    @classmethod
    def with_moments(cls, weights: Array, means: Array, variances: Array) -> Self:
        return cls(weights, means**2 / variances, means / variances)

    def _with_vague_component(self) -> tuple[Array, Array]:
        rate = _JEFFREYS / _VAGUE_MEAN_RATIO / float(self.component_means().max())
        return np.r_[self.alpha, _JEFFREYS], np.r_[self.beta, rate]

    @staticmethod
    def _evidence(x: Array, known: Array) -> tuple[Array, Array]:
        return known, xlogy(x, known) - gammaln(x + 1)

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
            trials * np.sin(centers) ** 2 + _JEFFREYS,
            trials * np.cos(centers) ** 2 + _JEFFREYS,
        )
        return cls(np.full(len(beta), 1 / len(beta)), alpha, beta)

    @staticmethod
    def stabilized(rate: Array) -> Array:
        return np.arcsin(np.sqrt(np.minimum(rate, 1)))

    @classmethod
    def with_moments(cls, weights: Array, means: Array, variances: Array) -> Self:
        # No row's posterior is vaguer than Jeffreys' prior, whose shapes add up to one.
        total = np.maximum(means * (1 - means) / variances - 1, 2 * _JEFFREYS)
        return cls(weights, means * total, (1 - means) * total)

    def _with_vague_component(self) -> tuple[Array, Array]:
        return np.r_[self.alpha, _JEFFREYS], np.r_[self.beta, _JEFFREYS]

    @staticmethod
    def _evidence(x: Array, known: Array) -> tuple[Array, Array]:
        failures = np.maximum(known - x, 0)
        return failures, -betaln(x + 1, failures + 1) - np.log1p(known)

    @staticmethod
    def _log_normalizer(alpha: Array, beta: Array) -> Array:
        total = alpha + beta
        if total.max(initial=0) > _LARGEST_SUM_FOR_GAMMAS:
            return betaln(alpha, beta)
        return gammaln(alpha) + gammaln(beta) - gammaln(total)

    @staticmethod
    def _distribution(alpha: Array, beta: Array) -> tuple[Any, dict[str, Array]]:
        return stats.beta, {"a": alpha, "b": beta}

    def moments(self) -> tuple[Array, Array]:
        total = self.alpha + self.beta
        return self.alpha / total, self.alpha * self.beta / (total**2 * (total + 1))
