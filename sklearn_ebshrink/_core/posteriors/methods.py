"""The public methods of everything that has a posterior, written once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from threading import RLock
from typing import Any, Literal, overload

from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from ..utils.arrays import Array
from ..utils.parallel import own_threads
from ..utils.parameters import check_flag
from .posterior import Posterior

_FITTING_LOCK = RLock()


def has_posterior(estimator: Any) -> bool:
    return getattr(estimator, "_has_posterior", False)


class PosteriorMixin(ABC):
    @property
    def _has_posterior(self) -> bool:
        return True

    @property
    def _has_signs(self) -> bool:
        """Whether true values can have either sign."""
        return True

    @abstractmethod
    def _posterior(self, X: Any) -> Posterior: ...

    def _estimates(self, X: Any) -> Array:
        return self._posterior(X).mean()

    def _stds(self, X: Any) -> Array:
        return self._posterior(X).std()

    @available_if(has_posterior)
    def posterior(self, X: Any) -> Posterior:
        """Return the distribution of each row's true value.

        It allows for the prior having been estimated, unless the class says otherwise.

        Parameters
        ----------
        X : array-like or table
            The same columns as in :meth:`fit`.

        Returns
        -------
        Posterior
        """
        return self._posterior(X)

    @overload
    def predict(self, X: Any, return_std: Literal[False] = False) -> Array: ...

    @overload
    def predict(self, X: Any, return_std: Literal[True]) -> tuple[Array, Array]: ...

    @overload
    def predict(self, X: Any, return_std: bool) -> Array | tuple[Array, Array]: ...

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the shrunk estimates: the means of :meth:`posterior`, unless the class says not.

        Parameters
        ----------
        X : array-like or table
            The same columns as in :meth:`fit`.
        return_std : bool, default=False
            Also return the posterior standard deviations.

        Returns
        -------
        mean : ndarray of shape (n_rows,) or (n_rows, n_entries)
            An exact row keeps its value, one without information gets the fitted centre, and
            any other row with NaN gets NaN.
        std : ndarray of the same shape
            Only if `return_std` is True.
        """
        check_flag("return_std", return_std)
        if not return_std:
            return self._estimates(X)
        if not self._has_posterior:
            raise ValueError("return_std=True needs a posterior from every inner estimator.")
        return self._estimates(X), self._stds(X)

    @available_if(has_posterior)
    def predict_interval(self, X: Any, coverage: float = 0.9) -> Array:
        """Return equal-tailed posterior intervals, as :meth:`Posterior.interval` does.

        Parameters
        ----------
        X : array-like or table
            The same columns as in :meth:`fit`.
        coverage : float, default=0.9
            The posterior probability inside each interval.

        Returns
        -------
        ndarray of shape (n_rows, 2) or (n_rows, n_entries, 2)
        """
        return self._posterior(X).interval(coverage)

    @available_if(lambda self: self._has_posterior and self._has_signs)
    def predict_lfsr(self, X: Any) -> Array:
        """Return local false sign rates, as :meth:`Posterior.lfsr` does.

        Parameters
        ----------
        X : array-like or table
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_entries)
        """
        return self._posterior(X).lfsr()

    @available_if(has_posterior)
    def predict_exceedance(self, X: Any, threshold: ArrayLike = 0.0) -> Array:
        """Return the probability that each true value is above `threshold`.

        Parameters
        ----------
        X : array-like or table
            The same columns as in :meth:`fit`.
        threshold : float or array-like, default=0.0
            In the units of the estimates, and given as for :meth:`Posterior.sf`. A true value
            that equals it is not above it.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_entries)
        """
        return self._posterior(X)._tails("threshold", threshold)[..., 2].copy()

    @available_if(has_posterior)
    def sample_posterior(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw the true values from their posteriors, as :meth:`Posterior.sample` does.

        Parameters
        ----------
        X : array-like or table
            The same columns as in :meth:`fit`.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=0
            The seed. Give each part of a table its own, or pass one ``RandomState`` to all.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_entries, n_samples)
        """
        return self._posterior(X).sample(n_samples, random_state)


class DeferredPosterior(PosteriorMixin):
    """A published method, whose `predict` is not its posterior's mean, has a second rule for that.

    It is fitted on first use, so those who want only the estimates do not wait for it.
    """

    _bayes_rule: Any = None  # the rule, or the call that fits it

    def _fitted_bayes_rule(self) -> Any:
        if callable(self._bayes_rule):
            with _FITTING_LOCK, own_threads():
                if callable(fit := self._bayes_rule):  # unless another thread has fitted it
                    self._bayes_rule = fit()
        return self._bayes_rule

    def __getstate__(self) -> Any:
        self._fitted_bayes_rule()  # so that a stored posterior stays as it is in later releases
        return super().__getstate__()
