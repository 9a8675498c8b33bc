"""Reading the columns ``[x, sigma, covariates...]``, and warning of what they hold."""

from __future__ import annotations

import numpy as np

from ...exceptions import ApproximationWarning, IgnoredColumnsWarning, NoSignalWarning
from ..utils.arrays import Array
from ..utils.warn import warn_caller
from .rows import Rows
from .table import InputTable

# A few rows without events do no harm, because they are shrunk most of the way.
_TOLERATED_RARE_SHARE = 0.2
NORMAL_LAYOUT = "Column 0 holds the estimates x and column 1 their standard errors sigma."


def normal_rows(table: InputTable, *, use_covariates: bool, first_covariate: int = 2) -> Rows:
    """Split a table into checked columns. NaN, and zero or infinite sigma, pass through."""
    table.reject_negative(1, f"{NORMAL_LAYOUT} Are the columns swapped?")
    table.reject_infinite(0)
    x, sigma = table.values[:, :2].T
    return (
        Rows(x, sigma, read_covariates(table, first_covariate))
        if use_covariates
        else Rows.plain(x, sigma)
    )


def read_covariates(table: InputTable, first_column: int) -> Array:
    for column in range(first_column, table.values.shape[1]):
        table.reject_infinite(column)
    return table.values[:, first_column:]


def warn_of_ignored_columns(table: InputTable, n_used: int = 2, hint: str = "") -> None:
    if (extra := table.values.shape[1] - n_used) > 0:
        warn_caller(
            f"{table.owner} uses no covariates and ignores the {extra} column(s) after the first "
            f"{n_used}.{hint}",
            IgnoredColumnsWarning,
        )


def warn_of_no_signal(owner: str, layout: str = NORMAL_LAYOUT) -> None:
    warn_caller(
        f"{owner} found no more spread in the data than their noise explains. The fitted prior "
        "is a point, so all estimates are equal, or lie on the fitted regression, but for rare "
        f"outliers. If that is a surprise, check the columns. {layout}",
        NoSignalWarning,
    )


def warn_if_events_are_rare(expected_events: Array, owner: str) -> bool:
    if (share := np.mean(expected_events < 1)) > _TOLERATED_RARE_SHARE:
        warn_caller(
            f"{owner}: {share:.0%} of the rows expect under one event, too few for a normal "
            "approximation on any scale. Their estimates will be biased. Use AutoCountShrinker or "
            "CountNPMLE on the counts.",
            ApproximationWarning,
        )
    return bool(share > _TOLERATED_RARE_SHARE)
