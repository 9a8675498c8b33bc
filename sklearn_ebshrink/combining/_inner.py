"""Fitting a shrinker inside another one."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.base.shrinker import BaseShrinker
from .._core.data.rows import Rows
from .._core.data.units import Dependence
from .._core.data.validation import NORMAL_LAYOUT


def check_shrinker(name: str, value: Any) -> None:
    if not isinstance(value, BaseShrinker):
        raise ValueError(f"{name} takes shrinkers of normal means, such as NPMLE(); got {value!r}.")
    if value._layout != NORMAL_LAYOUT:
        raise ValueError(f"{name} cannot take {value!r}, which reads a column of its own.")


def rows_for(uses_covariates: bool, rows: Rows) -> Rows:
    return rows if uses_covariates else rows.without_covariates()


def fit_copy(
    shrinker: BaseShrinker, rows: Rows, dependence: Dependence, shared: dict[Any, Any] | None = None
) -> BaseShrinker:
    """Fit a clone on checked rows, without the warnings that are meant for a user's own call."""
    copy = clone(shrinker)
    rows = rows_for(copy._uses_covariates, rows)
    copy.n_features_in_ = 2 + rows.covariates.shape[1]
    return copy._fit_usable(rows, np.broadcast_to(True, len(rows)), dependence, shared)


def share_columns(ensemble: BaseShrinker, member: BaseShrinker) -> None:
    """Let a member take the table that its ensemble was fitted on, names and all."""
    member._placeholders = ensemble._placeholders
    if hasattr(ensemble, "feature_names_in_"):
        member.feature_names_in_ = ensemble.feature_names_in_[: member.n_features_in_]
    if member.n_features_in_ < ensemble.n_features_in_:
        member._n_features_of_ensemble = ensemble.n_features_in_
    for inner in getattr(member, "estimators_", []):
        share_columns(ensemble, inner)
