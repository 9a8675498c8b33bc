"""Fitting a user's regressor with less weight on noisy rows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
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
    if keyword := _weight_keyword(regressor):
        weights = tempered_precision(rows)
        try:
            # The weights are ours, so the user cannot be expected to have requested them.
            with config_context(enable_metadata_routing=False):
                options = {keyword: weights / weights.mean()}
                return clone(regressor).fit(rows.covariates, rows.x, **options)
        except (TypeError, ValueError) as error:
            # Some wrappers accept weights, and find only now that their own model does not.
            if not re.search("sample.weight", str(error)):
                raise
    if np.ptp(rows.sigma) > 0:
        last = regressor[-1] if isinstance(regressor, Pipeline) else regressor
        warn_caller(
            f"{type(last).__name__}, or a model in it, takes no sample_weight, so noisy rows count "
            "as much as precise ones in the regression. If sigma varies much, choose a regressor "
            "that takes weights.",
            IgnoredWeightsWarning,
        )
    return clone(regressor).fit(rows.covariates, rows.x)


def _weight_keyword(regressor: Any) -> str | None:
    """The keyword of ``fit`` by which weights reach the model inside, if there is one."""
    if isinstance(regressor, Pipeline):
        name, last = regressor.steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    if isinstance(regressor, TransformedTargetRegressor):
        return _weight_keyword(regressor.regressor)
    if hasattr(regressor, "refit") and hasattr(regressor, "estimator"):  # a search
        return _weight_keyword(regressor.estimator) if _all_tried_take_weights(regressor) else None
    if isinstance(regressor, VotingRegressor | StackingRegressor):
        members = [each for _, each in regressor.estimators if each != "drop"]
        members.append(getattr(regressor, "final_estimator", None))
        takes_weights = all(_weight_keyword(each) == "sample_weight" for each in members)
        return "sample_weight" if takes_weights else None
    # None is a wrapper's default regressor, and all of those take weights.
    takes_weights = regressor is None or has_fit_parameter(regressor, "sample_weight")
    return "sample_weight" if takes_weights else None


def _all_tried_take_weights(search: Any) -> bool:
    """A search would count a regressor that refuses weights as a failed candidate."""
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", []))
    lists = [
        v for grid in ([grids] if isinstance(grids, Mapping) else grids) for v in grid.values()
    ]
    tried = [each for values in lists if isinstance(values, Iterable) for each in values]
    return all(_weight_keyword(each) for each in tried if hasattr(each, "predict"))
