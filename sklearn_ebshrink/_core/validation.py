"""Checks of the input table. Errors name the cause, the column and the first bad row."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ..exceptions import IgnoredColumnsWarning, NoSignalWarning
from .rows import Array, Mask, Rows

MIN_ROWS = 3
_NORMAL_LAYOUT = "Column 0 holds the estimates x and column 1 their standard errors sigma."


@dataclass(frozen=True, eq=False)
class Table:
    """A numeric table that can point at its own bad entries."""

    values: Array
    names: Any
    owner: str

    def reject(self, column: int, bad: Mask, problem: str, hint: str) -> None:
        """Raise a ValueError if `bad` marks any row."""
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"{problem} passed to {self.owner}: {_label(column, self.names)} is "
                f"{self.values[row, column]:g} in row {row} ({bad.sum()} of {len(bad)} rows "
                f"are affected). {hint}"
            )

    def reject_negative(self, column: int, hint: str) -> None:
        self.reject(column, self.values[:, column] < 0, "Negative values in data", hint)

    def reject_excess_successes(self, column: int) -> None:
        """`column` holds successes and the next one their trials."""
        bad = self.values[:, column] > self.values[:, column + 1]
        self.reject(column, bad, "More successes than trials", "Are the columns swapped?")

    def reject_infinite(self, column: int) -> None:
        bad = np.isinf(self.values[:, column])
        self.reject(column, bad, "Infinite values in data", "Mark missing values with NaN.")


def read_table(
    estimator: BaseEstimator, X: Any, *, reset: bool, layout: str, min_columns: int = 2
) -> Table:
    """Convert `X` to floats, and record or compare its column names."""
    owner, names = type(estimator).__name__, getattr(X, "columns", None)
    try:
        values = validate_data(
            estimator,
            X,
            reset=reset,
            dtype=np.float64,
            ensure_all_finite=False,
            ensure_min_features=min_columns if reset else 1,
        )
    except ValueError as error:
        if place := _first_text(X):
            row, column, text = place
            raise ValueError(
                f"Text in data passed to {owner}: {_label(column, names)} is {text!r} in row "
                f"{row}. Drop labels, and one-hot encode categories. {layout}"
            ) from error
        raise ValueError(f"{error} {layout}") from error
    return Table(values, names, owner)


def read_rows(estimator: BaseEstimator, X: Any, *, reset: bool, use_covariates: bool) -> Rows:
    """Split `X` into checked columns. NaN, and zero or infinite sigma, pass through."""
    table = read_table(estimator, X, reset=reset, layout=_NORMAL_LAYOUT)
    table.reject_negative(1, f"{_NORMAL_LAYOUT} Are the columns swapped?")
    table.reject_infinite(0)
    values = table.values
    stop = values.shape[1] if use_covariates else 2
    for column in range(2, stop):
        table.reject_infinite(column)
    if reset and not use_covariates:
        warn_of_ignored_columns(table)
    return Rows(values[:, 0], values[:, 1], values[:, 2:stop])


def warn_of_ignored_columns(table: Table) -> None:
    if extra := table.values.shape[1] - 2:
        warnings.warn(
            f"{table.owner} uses no covariates and ignores the {extra} column(s) after the first "
            "two.",
            IgnoredColumnsWarning,
            stacklevel=2,
        )


def warn_of_no_signal(owner: str, layout: str = _NORMAL_LAYOUT) -> None:
    warnings.warn(
        f"{owner} found no more spread in the data than their noise explains. The fitted prior "
        "is a point, so all estimates are equal, or lie on the fitted regression, but for rare "
        f"outliers. If that is a surprise, check the columns. {layout}",
        NoSignalWarning,
        stacklevel=2,
    )


def require_enough_rows(usable: Mask, owner: str, meaning: str) -> None:
    if (count := np.count_nonzero(usable)) < MIN_ROWS:
        raise ValueError(
            f"{owner} needs at least {MIN_ROWS} usable rows, but got n_samples={count} out of "
            f"{len(usable)}. A usable row has no NaN and {meaning}."
        )


def _label(column: int, names: Any) -> str:
    return f"column {column}" + ("" if names is None else f" ({names[column]!r})")


def _first_text(X: Any) -> tuple[int, int, str] | None:
    cells = np.asarray(X, dtype=object)
    if cells.ndim != 2:
        return None
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, str):
            try:
                float(cell)
            except ValueError:
                return row, column, cell
    return None
