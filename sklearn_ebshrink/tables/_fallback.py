"""Estimates for rows whose covariates are missing or new."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._core.utils.arrays import Array, Mask
from .._stored import Stored

_ROUTED = {"predict", "predict_interval", "predict_lfsr", "predict_exceedance"} | {
    "_shortfall", "_losses", "_sure", "_raw"
}  # fmt: skip


def lacks_covariates(X: Array, n_leading: int) -> Mask:
    return np.isnan(X[:, n_leading:].sum(axis=1))


@dataclass(frozen=True, eq=False)
class WithFallback(Stored):
    """`main`, but for rows with NaN in a covariate, which go to a fit that has no covariates.

    A filled-in value would pull such a row toward a wrong centre, with a prior that is too narrow.
    """

    main: Any
    fallback: Any

    @property
    def n_leading(self) -> int:
        return self.fallback.n_features_in_

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name == "sample_posterior" and hasattr(self.main, name):
            return self._sample
        if name in _ROUTED and hasattr(self.main, name):
            return partial(self._route, name)
        raise AttributeError(name)

    def _sample(self, X: Array, n_samples: int = 1, random_state: Any = 0) -> Array:
        return self._route("sample_posterior", X, n_samples, check_random_state(random_state))

    def _route(self, method: str, X: Array, *arguments: Any, **options: Any) -> Any:
        results = getattr(self.main, method)(X, *arguments, **options)
        if not (rows := lacks_covariates(X, self.n_leading)).any():
            return results
        others = getattr(self.fallback, method)(X[rows, : self.n_leading], *arguments, **options)
        if not isinstance(results, tuple):
            return _replaced(rows, results, others)
        return tuple(map(partial(_replaced, rows), results, others))


def _replaced(rows: Mask, values: Array, others: Array) -> Array:
    values = values.copy()  # it may be a view of the input
    values[rows] = others
    return values
