"""The kinds of table: their columns by name, and results in the same kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np

from .._core.data.native import arrow_inside, as_array, plain_arrow, read_values
from .._core.utils.arrays import Indices
from ._columns import Column

if TYPE_CHECKING:
    import pandas as pd

is_dask, is_lazy_polars = nw.dependencies.is_dask_dataframe, nw.dependencies.is_polars_lazyframe
_SUGGESTED_NAMES, _LISTED_NAMES = 3, 12


def column_names(table: Any) -> list[Any]:
    if isinstance(table, Mapping):
        return list(table)
    if is_dask(table) or nw.dependencies.is_pandas_dataframe(table):
        return list(table.columns)
    if is_lazy_polars(table):
        return table.collect_schema().names()
    if nw.dependencies.is_pyarrow_table(table):
        return table.column_names
    if isinstance(frame := nw.from_native(table, pass_through=True), nw.DataFrame):
        return frame.columns
    raise ValueError(
        "The table must be a pandas, polars, pyarrow or Dask one, or a dict of arrays; got "
        f"{type(table).__name__}. For a plain array, use an estimator such as AutoShrinker."
    )


def require_names(table: Any, wanted: Iterable[Any]) -> None:
    names = column_names(table)
    for name in wanted:
        if names.count(name) > 1:
            raise ValueError(f"The table has several columns named {name!r}. Rename all but one.")
        if name in names:
            continue
        if name is not None and name in getattr(getattr(table, "index", None), "names", ()):
            raise ValueError(f"{name!r} is the table's index, not a column. Call reset_index().")
        by_text = {str(each).lower(): each for each in names}
        near = [by_text[n] for n in get_close_matches(str(name).lower(), by_text, _SUGGESTED_NAMES)]
        listed = ", ".join(map(repr, names[:_LISTED_NAMES])) + ", ..." * (
            len(names) > _LISTED_NAMES
        )
        hint = f"Did you mean {' or '.join(map(repr, near))}?" if near else f"It has {listed}."
        raise ValueError(f"The table has no column {name!r}. {hint}")


def in_memory(table: Any, names: Sequence[Any]) -> Any:
    """An eager table that holds at least these columns."""
    require_names(table, names)
    if is_lazy_polars(table):
        return table.select([_polars_column(table, name) for name in names]).collect()
    return table[list(names)].compute() if is_dask(table) else table


def read_columns(table: Any, names: Sequence[Any]) -> dict[Any, Column]:
    if not isinstance(table, Mapping):
        frame = _frame(table, names)
        return {name: Column.of(name, frame.get_column(name).to_native()) for name in names}
    columns = {name: Column.of(name, table[name]) for name in names}
    if len({*(lengths := {name: len(each) for name, each in columns.items()}).values()}) > 1:
        raise ValueError(f"The columns must be equally long, but their lengths are {lengths}.")
    series = [name for name in names if nw.dependencies.is_pandas_series(table[name])]
    for name in series[1:]:
        if not table[name].index.equals(table[series[0]].index):
            raise ValueError(
                f"Columns {series[0]!r} and {name!r} have different indexes. Align them with "
                "pandas.DataFrame(table), or pass arrays to pair the rows by position."
            )
    return columns


def readable_columns(table: Any, names: Iterable[Any], rows: Indices) -> Iterator[Column]:
    """These rows of those columns that can be read. One without a role may hold anything."""
    all_names = column_names(table)
    for name in (name for name in names if all_names.count(name) == 1):
        try:
            column = read_columns(take(table, [name], rows), [name])[name]
            column.coded  # noqa: B018, since lists and the like fail here
        except Exception:  # each library has errors of its own for types that it cannot convert
            continue
        yield column


def read_texts(table: Any, name: Any) -> list[str]:
    return read_columns(in_memory(table, [name]), [name])[name].texts()


def label_codes(table: Any, labels: Any) -> Indices:
    """Whole numbers for the labels in the column of that name, or for the labels themselves."""
    if isinstance(labels, str):
        return read_columns(in_memory(table, [labels]), [labels])[labels].coded[1]
    return Column.of("groups", labels.compute() if hasattr(labels, "dask") else labels).coded[1]


def first_distinct_texts(table: Any) -> list[str] | None:
    """Those of the first column that could name the rows. The others may hold anything."""
    if not (isinstance(table, Mapping) or hasattr(table, "collect") or hasattr(table, "columns")):
        return None
    for name in column_names(table):
        try:
            column = read_columns(in_memory(table, [name]), [name])[name]
        except (ValueError, TypeError):
            continue
        is_text = not column.missing.any() and all(isinstance(v, str) for v in column.present)
        if is_text and len(set(column.present)) == len(column):
            return column.present.tolist()
    return None


def take(table: Any, names: Sequence[Any], rows: Indices) -> Any:
    """These columns of these rows, as a new table with no index of its own."""
    if isinstance(table, Mapping):
        return {name: _take_from(table[name], rows) for name in names}
    return nw.maybe_reset_index(_frame(table, names)[rows]).to_native()


def with_columns(table: Any, new: Mapping[str, np.ndarray]) -> Any:
    """A copy with further columns. NaN becomes null where a library keeps the two apart."""
    if isinstance(table, Mapping):
        return {**table, **new}
    if nw.dependencies.is_pandas_dataframe(table):
        table, padding = table.copy(), ("",) * (table.columns.nlevels - 1)
        for name, values in new.items():
            table[(name, *padding) if padding else name] = values
        return table
    if nw.dependencies.is_pyarrow_table(table):
        for name, values in new.items():
            array = nw.dependencies.get_pyarrow().array(values, from_pandas=True)
            table = table.append_column(name, array)
        return table
    frame = nw.from_native(table, eager_only=True)
    added = [nw.new_series(name, new[name], backend=frame.implementation) for name in new]
    return frame.with_columns(
        s.fill_nan(None) if s.dtype.is_float() else s for s in added
    ).to_native()


def lazily(function: Callable[[Any], Any], table: Any, *, by_row: bool = True) -> Any:
    """Apply a function that keeps the rows of eager tables. Unless `by_row`, it needs them all."""
    if is_dask(table):
        return table.map_partitions(partial(_on_partition, function), meta=function(table._meta))
    if not is_lazy_polars(table):
        return function(table)
    # A pushed filter or projection could name the new columns, or drop those that they need.
    schema = function(table.clear().collect()).schema
    return table.map_batches(
        function,
        schema=schema,
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=by_row,
    )


def in_partition(index: int | None, work: Callable[[], Any]) -> Any:
    """Rows are counted within a partition, so an error must say which."""
    try:
        return work()
    except ValueError as error:
        raise ValueError(f"In partition {index}: {error}") from error


def converted(table: Any, library: str) -> Any:
    if library == "default":
        return table
    if isinstance(table, Mapping):
        return nw.from_dict(
            dict(table), backend="pandas" if library == "pandas" else "polars"
        ).to_native()
    frame = nw.from_native(table.compute() if is_dask(table) else table)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame.to_pandas() if library == "pandas" else frame.to_polars()


def _on_partition(function: Callable[[Any], Any], rows: Any, partition_info: Any = None) -> Any:
    return in_partition((partition_info or {}).get("number"), partial(function, rows))


def _frame(table: Any, names: Sequence[Any]) -> nw.DataFrame[Any]:
    """Only these columns, since the names of the others may repeat."""
    if nw.dependencies.is_pandas_dataframe(table):
        return nw.from_native(_with_plain_arrow(table[list(names)]), eager_only=True)
    if nw.dependencies.is_pyarrow_table(table):
        arrays = [plain_arrow(table[name]) for name in names]
        return nw.from_native(type(table).from_arrays(arrays, list(names)), eager_only=True)
    return nw.from_native(table, eager_only=True)[:, list(names)]


def _with_plain_arrow(table: pd.DataFrame) -> pd.DataFrame:
    for position, (_, series) in enumerate(table.items()):
        inside = arrow_inside(series)
        if inside is not None and (plain := plain_arrow(inside)) is not inside:
            table = table.copy(deep=False)
            table.isetitem(position, type(series.array)(plain))
    return table


def _polars_column(table: Any, name: str) -> Any:
    # By its position, since polars reads some names as patterns.
    return nw.get_native_namespace(nw.from_native(table)).nth(column_names(table).index(name))


def _take_from(values: Any, rows: Indices) -> Any:
    """Return these rows of a dict's column: as a NumPy array, unless that would lose their type."""
    if hasattr(values, "isna"):  # NumPy would turn pandas' nullable integers into floats
        array = getattr(values, "array", values)
        if isinstance(values.dtype, np.dtype):
            return array.to_numpy()[rows]
        inside = arrow_inside(array)
        return (array if inside is None else type(array)(plain_arrow(inside)))[rows]
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)[rows]
    inside = arrow_inside(values)
    if inside is None and not nw.dependencies.is_polars_series(values):
        return np.asanyarray(values)[rows]
    taken = values.gather(rows) if inside is None else plain_arrow(inside).take(rows)
    return as_array(read_values(taken))
