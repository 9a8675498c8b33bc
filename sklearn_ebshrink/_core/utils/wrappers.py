"""Seeing through scikit-learn's wrappers, which do not pass on our own methods."""

from __future__ import annotations

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def final_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The estimator inside fitted pipelines, searches and frozen estimators, and its input."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    if isinstance(estimator, FrozenEstimator):
        return final_step(estimator.estimator, X)
    if hasattr(estimator, "best_estimator_"):
        return final_step(estimator.best_estimator_, X)
    return estimator, X
