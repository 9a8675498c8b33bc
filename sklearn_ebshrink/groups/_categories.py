"""Reading the encoder's columns, and finding their labels among the categories of its fit."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, cast

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike
from sklearn.preprocessing import OrdinalEncoder
from sklearn.utils import check_array

from .._core.data.cells import number_distinct
from .._core.data.labels import (
    UNKNOWN,
    Clock,
    as_fine_time,
    as_labels,
    clock_of,
    is_iso_time,
    is_missing,
    kinds_of,
    look_up_labels,
)
from .._core.data.native import as_array, is_foreign_to_numpy, read_values
from .._core.findings import Finding, column_label
from .._core.utils.arrays import Indices

if TYPE_CHECKING:
    import pandas as pd

# The code that scikit-learn's encoder is to give NaN, if its fit has seen one.
_SEEN_NAN = -2
_NUMERIC = set("biuf")
# From here on, a float stands for several whole numbers.
_FLOAT_LIMIT = 2**53
_checked = partial(check_array, dtype=None, ensure_all_finite="allow-nan")


@dataclass(frozen=True, eq=False)
class LabelColumn:
    """A column whose labels are ``values[rows]``. scikit-learn's encoders are slow on repeats."""

    values: np.ndarray
    rows: Indices
    zone: str | None = None  # of dates that `values` holds in UTC

    @staticmethod
    def of(column: np.ndarray, zone: str | None = None) -> LabelColumn:
        """Return the column with its repeats left out, where that is quick to do."""
        rows = np.arange(len(column))
        if column.dtype.kind == "i" and (column == column.astype(np.int32)).all():
            rows = number_distinct(column)
        elif column.dtype == object:
            with suppress(TypeError):  # what is wrong with an unhashable value is said later
                position = {value: index for index, value in enumerate(dict.fromkeys(column))}
                rows = np.fromiter(map(position.__getitem__, column), np.intp, len(column))
        values = np.empty(rows.max() + 1, column.dtype)
        values[rows] = column
        return LabelColumn(values, rows, zone)

    @property
    def clock(self) -> Clock | None:
        """What the column's times count from, or None if it holds none."""
        present = (label for label in self.values if not is_missing(label))
        return clock_of(next(present, None), self.zone)

    def categories(self) -> np.ndarray:
        """Return the sorted labels, and last the missing ones: None, and NaN for any other."""
        values = self.values
        if values.dtype == object:  # scikit-learn cannot sort pandas' NA or NaT
            is_nan = [label is not None and is_missing(label) for label in values]
            values = np.where(is_nan, np.nan, values)
        return ordinal_encoder("auto").fit(values[:, np.newaxis]).categories_[0]

    def checked_categories(self, given: ArrayLike, *, as_objects: bool = False) -> np.ndarray:
        """Return the `given` categories in the column's type, after scikit-learn's checks."""
        # NumPy's dates have no zone, so categories that have one must stay objects.
        dtype = np.dtype(object) if as_objects or self.zone else self.values.dtype
        if dtype.kind == "O" and isinstance(given, np.ndarray) and given.dtype.kind in "mM":
            if np.datetime_data(given.dtype)[0] == "ns":  # a cast would make integers of them
                given = np.fromiter(given, dtype=object)
        elif dtype.kind in "mM" and isinstance(given, list | tuple):
            # NumPy would drop the nanoseconds of pandas' times.
            given = [each if (fine := as_fine_time(each)) is None else fine for each in given]
        elif _has_large_integers(self.values):  # as a cast to a type of numbers would
            given = np.array([*map(_as_number, np.asarray(given, dtype=object))], dtype=object)
        example = self.values[:1, np.newaxis].astype(dtype)
        return ordinal_encoder([given]).fit(example).categories_[0]

    def codes(self, known: np.ndarray) -> Indices:
        """Return each row's position among the `known` categories, or `UNKNOWN`."""
        values, kinds = self.values, {self.values.dtype.kind, known.dtype.kind}
        if kinds <= _NUMERIC and kinds != {"i", "u"}:  # NumPy compares those two as floats
            return find_by_ordinal_encoder(values, known)[self.rows]
        if {_number_type(values), _number_type(known)} == {int, float}:
            # Floats have lost their last digits, so they match only numbers that are rounded too.
            values, known = values.astype(float), known.astype(float)
        return _find_labels(values, known)[self.rows]

    def check_kind(
        self, codes: Indices, known: np.ndarray, position: int, names: list[str]
    ) -> None:
        """Warn or fail if no label was found because the `known` ones are of another kind.

        Only times that NumPy holds as such fail, and numbers in place of dates. In other cases,
        such as text or pandas' zoned dates for numbers, programs may rely on the overall mean.
        """
        is_found = np.zeros(len(self.values), dtype=bool)
        is_found[self.rows] = codes != UNKNOWN
        if not all(is_missing(self.values[index]) for index in np.flatnonzero(is_found)):
            return
        given, fitted = _kinds(self.values), _kinds(known)
        if not (given and fitted and given.isdisjoint(fitted)):
            return
        kind = self.values.dtype.kind
        if kind in "mM" or (kind in _NUMERIC and fitted == {"dates"}):
            raise ValueError(
                f"In X, {column_label(position, names)} holds {min(given)}, but held {min(fitted)} "
                "in fit. Convert it in the same way."
            )
        figures = {"instead": min(given), "other": min(fitted)}
        Finding("other_labels", (position,), figures).warn(names=names)


def read_label_columns(X: object) -> list[LabelColumn]:
    """Return the columns of a table or an array, each of a data frame in its own type."""
    if columns := _columns_of_frame(X):
        return [_read_column(column) for column in columns]
    table = _checked(X)
    if table.dtype.kind == "U" and not hasattr(X, "dtype"):  # or numbers would have become text
        table = _checked(X, dtype=object)
    return [LabelColumn.of(column) for column in table.T]


def given_categories(
    categories: Sequence[ArrayLike], columns: list[LabelColumn], X: object
) -> list[np.ndarray]:
    """Return the categories that the user gave for the `columns` of `X`, each in its own type."""
    if not isinstance(categories, list) or len(categories) != len(columns):
        # scikit-learn says what is wrong with them.
        return ordinal_encoder(categories).fit(np.zeros((1, len(columns)))).categories_
    # scikit-learn stacks such a table into a wider type, which takes unsorted numbers or NaN.
    is_mixed = not columns_of_pandas(X) and len({each.values.dtype for each in columns}) > 1
    result = []
    for position, (column, given) in enumerate(zip(columns, categories, strict=True)):
        try:
            result.append(_in_a_fitting_type(column, given, may_be_objects=is_mixed))
        except ValueError as error:
            message = re.sub(r"(?<=column )(#?)0", rf"\g<1>{position}", str(error))
            raise ValueError(message) from error
    return result


def ordinal_encoder(categories: str | Iterable[object]) -> OrdinalEncoder:
    """Return scikit-learn's encoder, set to give `UNKNOWN` for an unseen category."""
    return OrdinalEncoder(
        categories=categories,
        dtype=np.intp,
        handle_unknown="use_encoded_value",
        unknown_value=UNKNOWN,
        encoded_missing_value=_SEEN_NAN,
    ).set_output(transform="default")


def find_by_ordinal_encoder(
    values: np.ndarray, known: np.ndarray, categories: str | list[np.ndarray] = "auto"
) -> Indices:
    """Return each value's position among the `known` ones, as scikit-learn finds it."""
    # No encoder is kept, since that would tie a pickle to scikit-learn's version.
    encoder = ordinal_encoder(categories).fit(known[:, np.newaxis])
    codes = encoder.transform(values[:, np.newaxis])[:, 0]
    return np.where(codes == _SEEN_NAN, len(known) - 1, codes)  # NaN comes last


def columns_of_pandas(X: object) -> list[object]:
    """Return the columns of a table that is indexed as pandas' is, and none for any other input."""
    table = cast("pd.DataFrame", X)
    if not (hasattr(table, "iloc") and table.ndim == 2):
        return []
    return [table.iloc[:, position] for position in range(table.shape[1])]


def _in_a_fitting_type(
    column: LabelColumn, given: ArrayLike, *, may_be_objects: bool
) -> np.ndarray:
    """Return the `given` categories in the column's type, or else as objects if they may be."""
    if may_be_objects:
        with suppress(ValueError, TypeError, OverflowError):
            typed, wanted = column.checked_categories(given), np.asarray(given)
            is_truncated = typed.dtype.kind in "iu" and wanted.dtype.kind == "f" and any(wanted % 1)
            if not is_truncated:
                return typed
    return column.checked_categories(given, as_objects=may_be_objects)


def _has_large_integers(values: np.ndarray) -> bool:
    """Return whether these are whole numbers, kept as objects since floats would merge them."""
    if values.dtype != object or _number_type(values) is not int:
        return False
    return any(abs(each) >= _FLOAT_LIMIT for each in values if each is not None)


def _as_number(label: object) -> object:
    """Return text as its number, exactly if that is whole, and None as NaN."""
    if not isinstance(label, str):
        return np.nan if label is None else label
    number = float(label)
    return int(Decimal(label)) if number.is_integer() else number


def _number_type(values: np.ndarray) -> type | None:
    """Return `int` or `float` if all labels that are not missing are such, and otherwise None."""
    if values.dtype != object:
        return {"i": int, "u": int, "f": float}.get(values.dtype.kind)
    types: set[type] = set()
    for label in values:
        if not (label is None or isinstance(label, Integral | float)):
            return None
        if label is not None and label == label:
            types.add(float if isinstance(label, float) else int)
    return types.pop() if len(types) == 1 else None


def _find_labels(values: np.ndarray, known: np.ndarray) -> Indices:
    """Return each value's position among the `known` ones, whichever type either comes in.

    None, NaN, NaT and NA stand for one another, unless the fit had a category for each.
    """
    labels, categories = as_labels(values), as_labels(known)
    try:
        codes = look_up_labels(labels, {label: code for code, label in enumerate(categories)})
    except TypeError as error:
        raise TypeError(f"Each argument must be a string or a number; got {error}.") from error
    if missing := [row for row in np.flatnonzero(codes == UNKNOWN) if is_missing(labels[row])]:
        missing_codes = (code for code, label in enumerate(categories) if is_missing(label))
        codes[missing] = max(missing_codes, default=UNKNOWN)
    return codes


def _kinds(values: np.ndarray) -> set[str]:
    """Return the kinds of the labels that are not missing."""
    labels = values if values.dtype.kind in "OUT" else np.sort(values)[:1]  # NaN comes last
    by_type: dict[type, Hashable] = {}
    for label in labels:
        if type(label) not in by_type and not is_missing(label):
            by_type[type(label)] = label
    # One label tells the kind of its type, except in text, where times may be among placeholders.
    times = {label for label in labels if isinstance(label, str) and is_iso_time(label)}
    return {kind for label in (*by_type.values(), *times) for kind in kinds_of(label)}


def _columns_of_frame(X: object) -> list[object]:
    """Return the columns of a pandas, polars or pyarrow table, and none for any other input."""
    if columns := columns_of_pandas(X):
        return columns
    if nw.dependencies.is_polars_dataframe(X):
        return list(X.get_columns())
    arrow = nw.dependencies.get_pyarrow()
    return list(X.columns) if arrow and isinstance(X, arrow.Table | arrow.RecordBatch) else []


def _read_column(column: object) -> LabelColumn:
    plain = as_array(read_values(column)) if is_foreign_to_numpy(column) else column
    array = _checked(plain, ensure_2d=False)
    if array.dtype == np.float64 and (np.abs(array) >= _FLOAT_LIMIT).any():
        # Whole numbers that may be null arrive as floats, which would merge large ones.
        exact = read_values(column)
        if _number_type(exact.present) is int:
            array = np.full(len(array), np.nan, dtype=object)
            array[~exact.missing] = exact.present
    return LabelColumn.of(array, read_values(column).zone if array.dtype.kind == "M" else None)
