"""The values of one column as a NumPy array, whichever library and type they come in."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike

from ..utils.arrays import Mask, with_nan_for_missing
from .labels import as_labels

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

# The types in which pandas hands its periods and intervals to Arrow and polars.
_PANDAS_EXTENSIONS = ("pandas.period", "pandas.interval")
_WIDE_INTEGERS = ("Int128", "UInt128")
# NumPy would read a null in a dictionary as one of its categories.
_ARROW_LAYOUTS = ("dictionary", "string_view", "binary_view", "run_end_encoded")


@dataclass(frozen=True, eq=False)
class Values:
    """`present` holds the values of the rows that are not `missing`."""

    present: np.ndarray
    missing: Mask
    is_categorical: bool = False
    order: tuple[Hashable, ...] = ()  # of the categories, if they have one
    zone: str | None = None  # of dates that `present` holds in UTC
    is_from_arrow: bool = False  # of periods, which a fit may have seen as Arrow's numbers


def read_values(column: object) -> Values:
    """Read a series or an array of any library, or a list. Nulls, NaN and NaT are missing."""
    values = _read(column)
    if values.present.ndim == 1 and (is_nan := values.present != values.present).any():
        missing = values.missing.copy()
        missing[~missing] = is_nan
        return replace(values, present=values.present[~is_nan], missing=missing)
    return values


def plain_arrow(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the column without views and run-end encoding, which few of Arrow's functions take."""
    arrow, kind = nw.dependencies.get_pyarrow(), column.type
    if arrow.types.is_run_end_encoded(kind):
        from pyarrow.compute import run_end_decode

        return plain_arrow(run_end_decode(column))
    is_coded = arrow.types.is_dictionary(kind)
    without_views = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    if (plain := without_views.get(str(kind.value_type if is_coded else kind))) is None:
        return column
    return column.cast(
        arrow.dictionary(kind.index_type, plain, kind.ordered) if is_coded else plain
    )


def arrow_inside(column: object) -> pa.ChunkedArray | None:
    """Return the Arrow array that `column` is, or that backs it in pandas."""
    arrow, pandas = nw.dependencies.get_pyarrow(), nw.dependencies.get_pandas()
    if arrow is None:
        return None
    if pandas and isinstance(getattr(column, "dtype", None), pandas.ArrowDtype):
        column = arrow.array(pandas.array(column, copy=False))
    if isinstance(column, arrow.Array):
        return arrow.chunked_array([column])
    return column if isinstance(column, arrow.ChunkedArray) else None


def is_foreign_to_numpy(column: object) -> bool:
    """Whether ``np.asarray`` would fail on a column, or turn its labels into something else."""
    inside = arrow_inside(column)
    kind = str(getattr(column, "dtype", "") if inside is None else inside.type)
    return any(name in kind for name in (*_PANDAS_EXTENSIONS, *_WIDE_INTEGERS, *_ARROW_LAYOUTS))


def _read(column: object) -> Values:
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(column, pandas.Index | pandas.api.extensions.ExtensionArray):
        column = pandas.Series(column)
    if (arrow_column := arrow_inside(column)) is not None:
        return _read_arrow(plain_arrow(arrow_column))
    if nw.dependencies.is_polars_series(column):
        return _read_polars(column)
    if nw.dependencies.is_into_series(column):
        return _read_series(nw.from_native(column, series_only=True))
    return _read_array(cast(ArrayLike, column))


def _read_series(series: nw.Series) -> Values:
    missing = series.is_null().to_numpy()
    present = (series.drop_nulls() if missing.any() else series).to_numpy()
    is_categorical = series.dtype in (nw.Categorical, nw.Enum)
    is_ordered = is_categorical and nw.is_ordered_categorical(series)
    order = tuple(series.cat.get_categories().to_list()) if is_ordered else ()
    zone = series.dtype.time_zone if isinstance(series.dtype, nw.Datetime) else None
    return Values(present, missing, is_categorical, order, zone)


def _read_array(column: ArrayLike) -> Values:
    values = np.asarray(with_nan_for_missing(column))
    if values.dtype.kind == "U" and not isinstance(column, np.ndarray):
        values = np.array(column, dtype=object)  # or NaN would have become "nan"
    if values.ndim != 1 or values.dtype != object:
        return Values(values, np.zeros(values.shape[:1], dtype=bool))
    missing = np.equal(values, np.array(None))
    return Values(values[~missing], missing)


def _read_polars(column: pl.Series) -> Values:
    if any(f"Extension({name!r}" in str(column.dtype) for name in _PANDAS_EXTENSIONS):
        return replace(_read(column.to_pandas()), is_from_arrow=True)
    if str(column.dtype) in _WIDE_INTEGERS:  # NumPy has none, but Python's have no limit
        return _read_array(np.array(column.to_list(), dtype=object))
    return _read_series(nw.from_native(column, series_only=True))


def _read_arrow(column: pa.ChunkedArray) -> Values:
    if nw.dependencies.get_pyarrow().types.is_dictionary(column.type):
        return _read_dictionary(column)
    if getattr(column.type, "extension_name", None) in _PANDAS_EXTENSIONS:
        return replace(_read(column.to_pandas()), is_from_arrow=True)
    return _read_series(nw.from_native(column, series_only=True))


def _read_dictionary(column: pa.ChunkedArray) -> Values:
    """Read Arrow's categories. Each chunk may list its own, and a null may be one of them."""
    present, missing, order = [], [], []
    for chunk in column.chunks or [column.combine_chunks()]:
        categories = read_values(chunk.dictionary)
        index = chunk.indices.cast("int64").fill_null(len(chunk.dictionary)).to_numpy()
        is_missing = np.append(categories.missing, True)[index]
        position = np.cumsum(~categories.missing) - 1
        present.append(categories.present[position[index[~is_missing]]])
        missing.append(is_missing)
        order += as_labels(categories.present) if column.type.ordered else []
    return Values(
        np.concatenate(present),
        np.concatenate(missing),
        is_categorical=True,
        order=tuple(dict.fromkeys(order)),
        zone=categories.zone,
        is_from_arrow=categories.is_from_arrow,
    )


def as_array(values: Values) -> np.ndarray:
    """Return all rows in one array, with NaN or NaT for the missing ones, or else None."""
    if not values.missing.any():
        return values.present
    dtype = values.present.dtype if values.present.dtype.kind in "fmM" else object
    array = np.full(len(values.missing), None).astype(dtype)
    array[~values.missing] = values.present
    return array
