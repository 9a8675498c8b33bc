"""Reading the columns ``[x, sigma, covariates...]``, and warning of what they hold."""

from __future__ import annotations

from ...exceptions import IgnoredColumnsWarning, NoSignalWarning
from ..utils.arrays import Array
from ..utils.warn import warn_caller
from .rows import Rows
from .table import InputTable

NORMAL_LAYOUT = "Column 0 holds the estimates x and column 1 their standard errors sigma."


def normal_rows(table: InputTable, *, use_covariates: bool) -> Rows:
    """Split a table into checked columns. NaN, and zero or infinite sigma, pass through."""
    table.reject_negative(1, f"{NORMAL_LAYOUT} Are the columns swapped?")
    table.reject_infinite(0)
    x, sigma = table.values[:, :2].T
    return Rows(x, sigma, read_covariates(table, 2)) if use_covariates else Rows.plain(x, sigma)


def read_covariates(table: InputTable, first_column: int) -> Array:
    for column in range(first_column, table.values.shape[1]):
        table.reject_infinite(column)
    return table.values[:, first_column:]


def warn_of_ignored_columns(table: InputTable) -> None:
    if extra := table.values.shape[1] - 2:
        warn_caller(
            f"{table.owner} uses no covariates and ignores the {extra} column(s) after the first "
            "two.",
            IgnoredColumnsWarning,
        )


def warn_of_no_signal(owner: str, layout: str = NORMAL_LAYOUT) -> None:
    warn_caller(
        f"{owner} found no more spread in the data than their noise explains. The fitted prior "
        "is a point, so all estimates are equal, or lie on the fitted regression, but for rare "
        f"outliers. If that is a surprise, check the columns. {layout}",
        NoSignalWarning,
    )
