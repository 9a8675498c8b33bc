"""The prior for vectors that users see."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.utils.arrays import Array
from .._multivariate import checked_mixture
from .._stored import Stored


@dataclass(frozen=True, eq=False)
class VectorPrior(Stored, Mapping[str, Array]):
    """A mixture of multivariate normals. ``multivariate_tweedie(x, noise, **prior)`` takes it.

    Attributes
    ----------
    weights : ndarray of shape (n_components,)
        They sum to one.
    means : ndarray of shape (n_components, n_entries)
        Where the components lie.
    covariances : ndarray of shape (n_components, n_entries, n_entries)
        Their covariances, which may be singular.

    See Also
    --------
    VectorShrinker : Fits such a prior, and holds it in ``prior_``.
    """

    weights: Array
    means: Array
    covariances: Array

    def __getitem__(self, name: str) -> Array:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def mean(self) -> Array:
        """The mean of the true vectors."""
        return self.weights @ self.means

    @property
    def covariance(self) -> Array:
        """The covariance of the true vectors, over all components."""
        gaps = self.means - self.mean
        return np.tensordot(self.weights, self.covariances, 1) + (self.weights * gaps.T) @ gaps

    @property
    def correlation(self) -> Array:
        """How the true entries move together. An entry that does not vary has zeros."""
        sd = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(*[np.where(sd > 0, sd, np.inf)] * 2)

    def affine(self, offset: Array, factor: Array) -> VectorPrior:
        """Return the prior of ``offset + factor * mu``, with a value of each for each entry."""
        return VectorPrior(
            self.weights, offset + factor * self.means, self.covariances * np.outer(factor, factor)
        )


def checked_prior(given: Any, n_entries: int) -> VectorPrior:
    if not isinstance(given, Mapping) or not {"weights", "means"} <= {*given} <= {
        *VectorPrior.__match_args__
    }:
        raise ValueError(
            f"prior must be None, or hold weights, means and covariances; got {given!r}."
        )
    try:
        weights, means, covariances = checked_mixture(n_entries, **given)
    except ValueError as error:
        raise ValueError(f"In prior, {error}") from error
    return VectorPrior(*(each[weights > 0] for each in (weights, means, covariances)))
