"""What the decisions ask of an estimator."""

from __future__ import annotations

from typing import Any

from .._core.utils.wrappers import final_step


def with_method(estimator: Any, X: Any, method: str) -> tuple[Any, Any]:
    """The final estimator and its input, if it has `method`."""
    estimator, X = final_step(estimator, X)
    if not hasattr(estimator, method):
        raise ValueError(
            f"This needs an estimator that has {method}, such as AutoShrinker; got "
            f"{type(estimator).__name__}."
        )
    return estimator, X
