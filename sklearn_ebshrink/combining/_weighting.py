"""Fitting a user's regressor with less weight on noisy rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._core.data.rows import Rows
from .._core.data.summaries import tempered_precision
from .._core.utils.warn import warn_caller
from ..exceptions import IgnoredWeightsWarning


def fit_weighted(regressor: Any, rows: Rows) -> Any:
    """Fit a clone of `regressor` to `x` on the covariates."""
    if (keyword := _weight_keyword(regressor)) is None:
        return clone(regressor).fit(rows.covariates, rows.x)
    weights = tempered_precision(rows)
    # The weights are ours, so the user cannot be expected to have requested them for each step.
    with config_context(enable_metadata_routing=False):
        return clone(regressor).fit(rows.covariates, rows.x, **{keyword: weights / weights.mean()})


def warn_if_unweighted(regressor: Any, rows: Rows) -> None:
    if _weight_keyword(regressor) is None and np.ptp(rows.sigma) > 0:
        warn_caller(
            f"{type(regressor).__name__} takes no sample_weight, so noisy rows count as much as "
            "precise ones in the regression. If sigma varies much, choose a regressor, or a last "
            "step of a pipeline, that takes weights.",
            IgnoredWeightsWarning,
        )


def _weight_keyword(regressor: Any) -> str | None:
    """The keyword of ``fit`` by which weights reach the model inside, if there is one."""
    if isinstance(regressor, Pipeline):
        name, last = regressor.steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    if isinstance(regressor, TransformedTargetRegressor):
        return _weight_keyword(regressor.regressor)
    if hasattr(regressor, "refit") and hasattr(regressor, "estimator"):  # a search
        return _weight_keyword(regressor.estimator)
    if isinstance(regressor, VotingRegressor | StackingRegressor):
        members = [each for _, each in regressor.estimators if each != "drop"]
        members.append(getattr(regressor, "final_estimator", None))
        takes_weights = all(_weight_keyword(each) == "sample_weight" for each in members)
        return "sample_weight" if takes_weights else None
    # None is a wrapper's default regressor, and all of those take weights.
    takes_weights = regressor is None or has_fit_parameter(regressor, "sample_weight")
    return "sample_weight" if takes_weights else None
