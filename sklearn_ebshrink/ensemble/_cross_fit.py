"""Fitting a user's regressor so that no row is predicted by a model that has seen it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._core.data.ordering import mixed_into
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_sample, tempered_precision
from .._core.findings import warn_caller
from .._core.utils.arrays import Array, Indices, slices
from .._stored import Stored
from ..exceptions import IgnoredWeightsWarning

# Enough rows to see whether the hashed columns repeat.
_SAMPLE_ROWS = 100_000
# The columns tell the rows apart if at least this share of the hashes differ.
_DISTINCT_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class HashedFolds(Stored):
    """`depth` is 0 to hash the covariates, 1 to add sigma and 2 to add `x`."""

    depth: int
    salt: int
    edges: NDArray[np.uint64]

    @staticmethod
    def of(rows: Rows, n_folds: int, salt: int) -> HashedFolds:
        """Hash as few columns as tell the rows apart.

        Without `x`, the rule stays smooth in `x`. But with categories alone, a whole category
        would share a fold, and its model would never have seen it.
        """
        rows = spaced_sample(rows, _SAMPLE_ROWS)
        for depth in range(3):
            distinct = np.unique(_hash(rows, depth, salt))
            if len(distinct) >= _DISTINCT_SHARE * len(rows):
                break
        n_folds = min(n_folds, len(distinct))
        return HashedFolds(depth, salt, distinct[np.arange(1, n_folds) * len(distinct) // n_folds])

    def __len__(self) -> int:
        return len(self.edges) + 1

    def __call__(self, rows: Rows) -> Indices:
        hashes = (_hash(rows[block], self.depth, self.salt) for block in slices(len(rows)))
        return np.concatenate([self.edges.searchsorted(part, side="right") for part in hashes])


def _hash(rows: Rows, depth: int, salt: int) -> NDArray[np.uint64]:
    state = np.full(len(rows), salt, dtype=np.uint64)
    return mixed_into(state, [*rows.covariates.T, *[rows.sigma, rows.x][:depth]])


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
            "as much as precise ones in the regression. If that matters, choose a regressor "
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


@dataclass(frozen=True, eq=False)
class CrossFit(Stored):
    """One regressor for each fold, fitted on the other folds."""

    folds: HashedFolds
    regressors: tuple[Any, ...]

    def __call__(self, rows: Rows) -> Array:
        result = np.empty(len(rows))
        blank = rows.sigma == np.inf
        folds = np.where(blank, -1, self.folds(rows))
        for fold, regressor in enumerate(self.regressors):
            if (members := folds == fold).any():
                result[members] = np.ravel(regressor.predict(rows.covariates[members]))
        if blank.any():
            result[blank] = self.average(rows.covariates[blank])
        return result

    def average(self, covariates: Array) -> Array:
        """For rows without information, which no regressor has seen."""
        return np.mean([np.ravel(each.predict(covariates)) for each in self.regressors], axis=0)
