"""Turning `X` into floats. Errors name the cause, the column, the first bad row and the fix."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ..findings import Finding, column_label, current_terms, layout_hint
from ..utils.arrays import Array, Indices, Mask, with_nan_for_missing
from .rows import Rows

# With fewer, a centre and a spread leave nothing to judge a rule by.
MIN_ROWS = 3
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
# A few rows without events do no harm, because they are shrunk most of the way.
_TOLERATED_RARE_SHARE = 0.2
NORMAL_LAYOUT = "Column 0 holds the estimates x and column 1 their standard errors sigma."


@dataclass(frozen=True, eq=False)
class InputTable:
    """A numeric table that can point at its own bad entries."""

    values: Array
    names: Sequence[Any] | None
    owner: str

    def label(self, column: int) -> str:
        return column_label(column, self.names)

    def reject(self, column: int, bad: Mask, problem: str, hint: str) -> None:
        """Raise a ValueError if `bad` marks any row."""
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"{problem} passed to {self.owner}: {self.label(column)} is "
                f"{self.values[row, column]:g} in row {row} ({bad.sum()} of {len(bad)} rows "
                f"are affected). {hint.strip()}".rstrip()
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

    def require_enough_rows(self, usable: Mask, n_used_columns: int, meaning: str) -> None:
        if (count := np.count_nonzero(usable)) >= MIN_ROWS:
            return
        if roles := current_terms().roles:
            sizes = "".join(f" and in {role}=" for role in ("df", "n") if role in roles)
            meaning = f"a finite, positive value in {self.label(1)}{sizes}"
        message = (
            f"{self.owner} needs at least {MIN_ROWS} usable rows, but got n_samples={count} out "
            f"of {len(usable)}. A usable row has no NaN and {meaning}."
        )
        missing = np.isnan(self.values[:, :n_used_columns]).sum(axis=0)
        if missing.any():
            message += (
                f" {missing.max()} of the rows are missing in {self.label(int(missing.argmax()))}"
                ": fill it in or, if it is a covariate, drop it."
            )
        raise ValueError(message)


def read_table(
    estimator: BaseEstimator, X: Any, *, reset: bool, layout: str, min_columns: int = 2
) -> InputTable:
    """Convert `X` to floats, and record or compare its column names."""
    # A caller of `shrink` never named the estimator.
    owner = "shrink" if current_terms().roles else type(estimator).__name__
    if nw.dependencies.is_polars_lazyframe(X):
        raise ValueError(f"{owner} needs the rows themselves, not a LazyFrame. Pass X.collect().")
    if _starts_with_dates(X, min_columns):
        raise ValueError(f"{_explain(X, owner, reset)} {layout}")
    if current_terms().roles and not len(X):
        raise ValueError("The table has no rows.")
    X = with_nan_for_missing(X)
    try:
        values = validate_data(
            estimator,
            X,
            reset=reset,
            dtype=np.float64,
            ensure_all_finite=False,
            ensure_min_features=min_columns if reset else 1,
        )
    except (ValueError, TypeError) as error:
        if explanation := _explain(X, owner, reset):
            raise ValueError(f"{explanation} {layout}") from error
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{error} {layout}") from error
    return InputTable(values, _column_names(X), owner)


def take_rows(X: Any, positions: Indices) -> Any:
    """The same kind of table, so that its column names survive."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return np.asanyarray(X)[positions] if frame is X else frame[positions].to_native()


def leading_columns(X: Any, count: int, *, of: int) -> Any:
    """The first `count` columns of `X` if it has `of` columns, and otherwise all of it."""
    if not hasattr(X, "shape"):
        X = np.asarray(X)
    if X.shape[1:] != (of,):
        return X
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return nw.to_native(frame[:, :count], pass_through=True)


def _column_names(X: Any) -> list[Any] | None:
    if hasattr(X, "schema") and hasattr(X, "num_columns"):  # pyarrow's `columns` are the data
        return X.schema.names
    return list(X.columns) if hasattr(X, "columns") else None


def _is_arrow_frame(X: Any) -> bool:
    return nw.dependencies.is_pyarrow_table(X) or nw.dependencies.is_polars_dataframe(X)


def _starts_with_dates(X: Any, n_columns: int) -> bool:
    """polars and pyarrow turn dates into numbers, which make sense only as covariates."""
    types = nw.from_native(X).schema.dtypes() if _is_arrow_frame(X) else []
    return any(dtype.is_temporal() for dtype in types[:n_columns])


def _explain(X: Any, owner: str, fitting: bool) -> str | None:
    """Why `X` is no table of numbers, if the cause is a usual one."""
    if issparse(X):  # scikit-learn's own message has the fix
        return None
    if isinstance(X, Mapping):
        return f"{owner} takes a table, not a dict. Pass np.column_stack(list(X.values()))."
    if hasattr(X, "iloc") and X.ndim == 2:  # pandas makes no one array of dates and numbers
        X = X.astype(object)
    if _is_arrow_frame(X):
        cells = np.array(nw.from_native(X).rows(), dtype=object)
    else:
        cells = np.asarray(X, dtype=object)
    if cells.ndim == 1 and not any(np.ndim(cell) for cell in cells[:1]):
        advice = "" if fitting else " Reshape your data with X.reshape(1, -1) if it is one row."
        return (
            f"{owner} takes all its columns in one table, but got a 1D array. Pass, for example, "
            f"np.column_stack([x, sigma]) or df[['x', 'sigma']].{advice}"
        )
    if cells.ndim != 2:
        return None
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, _TIMES):
            kind, fix = "Dates or times", "Drop the column, or turn it into a number of days."
        elif cell is None or isinstance(cell, Mapping) or _is_number(cell):
            continue  # scikit-learn's convention for nested data is a TypeError
        else:
            kind = "Text" if isinstance(cell, str) else "Objects that are not numbers"
            fix = "Drop labels, and one-hot encode categories."
        place = f"{column_label(column, _column_names(X))} is {cell!r} in row {row}"
        return f"{kind} in data passed to {owner}: {place}. {fix}"
    return None


def _is_number(cell: Any) -> bool:
    try:
        if not isinstance(cell, Number):
            float(cell)
    except (ValueError, TypeError):
        return False
    return True


def normal_rows(table: InputTable, *, use_covariates: bool, first_covariate: int = 2) -> Rows:
    """Split a table into checked columns. NaN, and zero or infinite sigma, pass through."""
    table.reject_negative(1, f"{layout_hint(NORMAL_LAYOUT)} Are the columns swapped?")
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


def warn_of_ignored_columns(
    table: InputTable, n_used: int = 2, instead: str = "AutoShrinker"
) -> None:
    if (extra := table.values.shape[1] - n_used) > 0:
        Finding("ignored_columns", (), {"extra": extra, "used": n_used, "instead": instead}).warn(
            table.owner
        )


def warn_if_events_are_rare(expected_events: Array, owner: str) -> bool:
    if (share := np.mean(expected_events < 1)) > _TOLERATED_RARE_SHARE:
        Finding("rare_events", (), {"share": float(share)}).warn(owner)
    return bool(share > _TOLERATED_RARE_SHARE)
