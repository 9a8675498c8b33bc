"""Seeing through scikit-learn's wrappers, which do not pass on our own methods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ..data.table import take_rows
from ..utils.arrays import Array, Indices, with_nan_for_missing


def last_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The estimator inside fitted pipelines, searches and frozen estimators, and any input."""
    if isinstance(estimator, Pipeline):
        is_changed = len(estimator) > 1 and X is not None
        return last_step(estimator[-1], estimator[:-1].transform(X) if is_changed else X)
    if isinstance(estimator, FrozenEstimator):
        return last_step(estimator.estimator, X)
    if hasattr(estimator, "best_estimator_"):
        return last_step(estimator.best_estimator_, X)
    return estimator, X


def final_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The same, but also inside one of ours that reads a table for another."""
    estimator, X = last_step(estimator, X)
    if not hasattr(estimator, "_inner_array"):
        return estimator, X
    array = estimator._inner_array(X)
    return estimator.shrinker_, array


def posterior_of(estimator: Any, X: Any) -> Any:
    if hasattr(estimator, "posterior"):
        return estimator.posterior(X)
    return _Borrowed(estimator, X if hasattr(X, "shape") else np.asarray(with_nan_for_missing(X)))


@dataclass(frozen=True, eq=False)
class _Borrowed:
    """A posterior from the `predict` methods of an estimator that is not ours."""

    estimator: Any
    X: Any

    def __getitem__(self, rows: Indices) -> _Borrowed:
        return _Borrowed(self.estimator, take_rows(self.X, rows))

    def mean(self) -> Array:
        return self.estimator.predict(self.X)

    def interval(self, coverage: float) -> Array:
        return self.estimator.predict_interval(self.X, coverage)

    def sf(self, t: float) -> Array:
        return self.estimator.predict_exceedance(self.X, t)

    def cdf(self, t: float) -> Array:
        return 1 - self.sf(t)

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        return self.estimator.sample_posterior(self.X, n_samples, random)


def with_method(estimator: Any, X: Any, method: str) -> tuple[Any, Any]:
    """The final estimator and its input, if it has `method`."""
    estimator, X = last_step(estimator, X)
    if not hasattr(estimator, method):
        inner = f" with {estimator.shrinker_!r}" if hasattr(estimator, "shrinker_") else ""
        raise ValueError(
            f"This needs an estimator that has {method}, such as AutoShrinker; got "
            f"{type(estimator).__name__}{inner}."
        )
    return estimator, X
