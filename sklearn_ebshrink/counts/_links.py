"""Conjugate priors, given by a location and a width on the log or the logit scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core.utils.arrays import Array
from .._stored import Stored
from ._conjugate import BetaMixture, ConjugateMixture, GammaMixture

# Odds beyond this, or rates this far from their unit, would lose the likelihood's digits.
_LARGEST_LOGIT, _LARGEST_LOG = 21, 200
# The shape of Jeffreys' prior, for both families.
_JEFFREYS = 0.5
# The vague gamma prior has this many times the largest rate as its mean.
_VAGUE_MEAN_RATIO = 2


class Link(Stored, ABC):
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

    def log_likelihoods(self, location: Array, width: Array, count: Array, size: Array) -> Array:
        """A line for each line of `location` or `width`."""
        alpha, beta = np.atleast_2d(*self.shapes(location, width))
        return self.kind(np.ones(1), alpha, beta).log_likelihoods(count, size)


class LogLink(Link):
    kind = GammaMixture

    def rate(self, location: Array) -> Array:
        return np.exp(np.clip(location, -_LARGEST_LOG, _LARGEST_LOG))

    def location(self, count: Any, size: Any) -> Any:
        return np.log((count + _JEFFREYS) / size)

    def event_share(self, rate: Array) -> float:
        return 0.0

    def shapes(self, location: Array, width: Array) -> tuple[Array, Array]:
        return width**-2, width**-2 / self.rate(location)

    def overdispersion(self, rate: Array, size: Array, width: Array) -> Array:
        return 1 + width**2 * size * rate

    def vague_shapes(self, count: Array, size: Array) -> tuple[float, float]:
        # One event in a tiny exposure does not show a huge rate, so each row gets a typical one.
        per_event = size.sum() / (count.sum() + _JEFFREYS)
        largest = np.max((count + 1) / (size + per_event))
        return _JEFFREYS, float(_JEFFREYS / (_VAGUE_MEAN_RATIO * largest))


class LogitLink(Link):
    kind = BetaMixture

    def rate(self, location: Array) -> Array:
        return 1 / (1 + np.exp(-np.clip(location, -_LARGEST_LOGIT, _LARGEST_LOGIT)))

    def location(self, count: Any, size: Any) -> Any:
        return np.log((count + _JEFFREYS) / (size - count + _JEFFREYS))

    def event_share(self, rate: Array) -> Array:
        return rate

    def shapes(self, location: Array, width: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(location, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        return (1 + odds) / width**2, (1 + 1 / odds) / width**2

    def overdispersion(self, rate: Array, size: Array, width: Array) -> Array:
        spread = width**2 * rate * (1 - rate)
        return 1 + np.maximum(size - 1, 0) * spread / (1 + spread)

    def vague_shapes(self, count: Array, size: Array) -> tuple[float, float]:
        return _JEFFREYS, _JEFFREYS


LINKS: dict[str, Link] = {"poisson": LogLink(), "binomial": LogitLink()}
