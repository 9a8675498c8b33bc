"""Seeing through scikit-learn's wrappers, which do not pass on our own methods."""

from __future__ import annotations

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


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
    return estimator._final_step(X) if hasattr(estimator, "_final_step") else (estimator, X)
