"""Measures of error for when the true means are unknown."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted

from ._core.base.estimator import mean_over_scored_rows
from ._core.base.shrinker import BaseShrinker
from ._core.base.wrappers import last_step
from ._core.likelihoods.base import NORMAL, Normal
from ._core.utils.arrays import Array, as_floats
from .noise import TruncatedShrinker
from .tables import TableShrinker
from .vectors import VectorShrinker

__all__ = ["relative_tse", "sure", "sure_scorer", "total_squared_error"]


def sure(estimator: Any, X: ArrayLike) -> Array:
    """Return Stein's unbiased risk estimate for each row.

    Single values are noisy and can be negative. Their mean is unbiased for the mean squared
    error on rows that the estimator was not fitted on, and too low on those that it was.

    Parameters
    ----------
    estimator : shrinker
        A fitted shrinker, or a fitted pipeline, search or ``FrozenEstimator`` that ends in one.
    X : array-like of shape (n_samples, n_features)
        The estimator's input.

    Returns
    -------
    ndarray of shape (n_samples,)
        NaN for rows with NaN or infinite sigma.

    Examples
    --------
    >>> from sklearn_ebshrink import NEST, datasets, metrics
    >>> X, _, _ = datasets.make_nest(600, random_state=0)
    >>> metrics.sure(NEST().fit(X[:500]), X[500:]).shape
    (100,)
    """
    estimator, X = last_step(estimator, X)
    if isinstance(estimator, TableShrinker):
        check_is_fitted(estimator)
    model = estimator.shrinker_ if isinstance(estimator, TableShrinker) else estimator
    is_normal = isinstance(getattr(model, "_likelihood", NORMAL), Normal)
    is_normal &= not isinstance(model, TruncatedShrinker)
    if not (isinstance(model, BaseShrinker | VectorShrinker) and is_normal):
        raise ValueError(f"SURE needs a shrinker of [x, sigma]; got {type(model).__name__}.")
    return estimator._losses(X)


def sure_scorer(estimator: Any, X: ArrayLike, y: None = None) -> float:
    """Return minus the mean of :func:`sure`. Pass this function as ``scoring=``.

    Use it to report the error of one rule. To choose among rules, use the estimator's own
    ``score``: plain SURE is so noisy at small bandwidths that a search often picks the worst.

    Parameters
    ----------
    estimator : shrinker
        A fitted shrinker, or a fitted pipeline, search or ``FrozenEstimator`` that ends in one.
    X : array-like of shape (n_samples, n_features)
        Held-out rows.
    y : None
        Ignored.

    Returns
    -------
    float
        Higher is better.
    """
    return -mean_over_scored_rows(sure(estimator, X))


def total_squared_error(x_test: ArrayLike, estimate: ArrayLike, *, sigma_test: ArrayLike) -> float:
    """Return Brown's total squared error against an independent second measurement.

    It is ``sum((estimate - x_test)**2 - sigma_test**2)``, unbiased for the total squared error
    against the true means. Rows with NaN or infinite `sigma_test` are left out.

    Parameters
    ----------
    x_test : array-like of shape (n_samples,)
        The second measurement.
    estimate : array-like of shape (n_samples,)
        The estimates to judge.
    sigma_test : array-like of shape (n_samples,)
        The standard errors of `x_test`.

    Returns
    -------
    float

    Examples
    --------
    >>> total_squared_error([1, 2], [3, 2], sigma_test=[1, 0.5])
    2.75
    """
    return float(_total_errors(x_test, sigma_test, estimate)[0])


def relative_tse(
    x_test: ArrayLike, estimate: ArrayLike, *, sigma_test: ArrayLike, x: ArrayLike
) -> float:
    """Return the :func:`total_squared_error` of `estimate` over that of the raw `x`.

    Parameters
    ----------
    x_test, estimate, sigma_test : array-like of shape (n_samples,)
        As in :func:`total_squared_error`.
    x : array-like of shape (n_samples,)
        The raw estimates.

    Returns
    -------
    float
        Below 1, shrinking helped.
    """
    shrunk, raw = _total_errors(x_test, sigma_test, estimate, x)
    if raw <= 0:
        raise ValueError(
            f"The total squared error of raw x is estimated at {raw:.3g}, so a ratio to it means "
            "nothing. The second measurement is too noisy, or has too few rows."
        )
    return float(shrunk / raw)


def _total_errors(x_test: ArrayLike, sigma_test: ArrayLike, *estimates: ArrayLike) -> Array:
    check_consistent_length(x_test, sigma_test, *estimates)
    target, noise, *columns = (column_or_1d(as_floats(c)) for c in (x_test, sigma_test, *estimates))
    if (noise < 0).any():
        raise ValueError(f"sigma_test is negative in row {np.argmax(noise < 0)}.")
    scored = np.isfinite(noise) & ~np.isnan([target, *columns]).any(axis=0)
    if not scored.any():
        raise ValueError("No row can be scored: each has a NaN or an infinite sigma_test.")
    return ((np.array(columns)[:, scored] - target[scored]) ** 2 - noise[scored] ** 2).sum(axis=1)
