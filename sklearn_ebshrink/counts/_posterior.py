"""The public methods of the count estimators that have a posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from .._core.utils.arrays import Array
from .._core.utils.parameters import check_flag, check_number
from ._base import BaseFamilyShrinker
from ._conjugate import ConjugateMixture


class CountPosteriorShrinker(BaseFamilyShrinker):
    """Its rule has `mean`, `summarize`, `sample` and `score`, which take the columns."""

    _families = ("poisson", "binomial")

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Array: ...

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...

    @overload
    def predict(self, X: ArrayLike, return_std: bool) -> Array | tuple[Array, Array]: ...

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the posterior means of the rates or probabilities.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        return_std : bool, default=False
            Also return the posterior standard deviations.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The prior mean where column 1 is zero, and NaN for rows with NaN.
        std : ndarray of shape (n_samples,)
            Only if `return_std` is True.
        """
        check_flag("return_std", return_std)
        mean = self._map(X, lambda *row: self.rule_.mean(*row), blanks=True)
        return (mean, self._summarize(X, ConjugateMixture.std)) if return_std else mean

    def predict_interval(self, X: ArrayLike, coverage: float = 0.9) -> Array:
        """Return equal-tailed posterior intervals, which cover on average over rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        coverage : float, default=0.9
            The posterior probability inside each interval.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        check_number("coverage", coverage, above=0, below=1)
        levels = (1 - coverage) / 2, (1 + coverage) / 2
        return self._summarize(X, lambda p: np.column_stack([p.quantile(at) for at in levels]), 2)

    def predict_exceedance(self, X: ArrayLike, threshold: float = 0.0) -> Array:
        """Return the probability that each rate or probability is above `threshold`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        threshold : float, default=0.0
            A rate or a probability.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_number("threshold", threshold)
        return self._summarize(X, lambda posterior: posterior.exceedance(threshold))

    def sample_posterior(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw the rates or probabilities from their posteriors.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The same columns as in :meth:`fit`.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=0
            The seed. Give each part of a table its own, or pass one ``RandomState`` to all.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        check_number("n_samples", n_samples, at_least=1, integer=True)
        random = check_random_state(random_state)
        return self._map(
            X, lambda *row: self.rule_.sample(n_samples, random, *row), n_samples, blanks=True
        )

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Return the mean log marginal likelihood. It is optimistic on the training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better.
        """
        return self._mean_score(X)

    def _raw(self, X: ArrayLike) -> tuple[Array, Array]:
        """The unshrunk rates, and their standard errors at the shrunk ones."""
        rate, size = self._map(X, lambda c, n, *_: np.column_stack([c / n, n]), 2).T
        mean = self.predict(X)
        return rate, np.sqrt(mean * (1 - mean if self.family == "binomial" else 1) / size)

    def _shortfall(self, X: ArrayLike, threshold: float) -> Array:
        return self._summarize(X, lambda posterior: posterior.shortfall(threshold))

    def _summarize(
        self, X: ArrayLike, summary: Callable[[ConjugateMixture], Array], *shape: int
    ) -> Array:
        return self._map(X, lambda *row: self.rule_.summarize(summary, *row), *shape, blanks=True)
