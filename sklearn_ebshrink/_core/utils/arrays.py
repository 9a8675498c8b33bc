"""Array types, and the conversion of what users pass for them."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def as_floats(values: Any) -> Array:
    """An array of floats, with NaN for masked entries and for pandas' NA."""
    return np.asarray(with_nan_for_missing(values), dtype=float)


def with_nan_for_missing(values: Any) -> Any:
    """Spell the missing entries of a container as NaN. NumPy would drop a mask and reject NA."""
    if isinstance(values, list | tuple) and values and np.ma.isMaskedArray(values[0]):
        values = np.ma.array(values)
    if np.ma.isMaskedArray(values):
        filled = values.data.astype(float if values.dtype.kind in "biuf" else object)
        filled[np.ma.getmaskarray(values)] = np.nan
        values = filled
    pandas = sys.modules.get("pandas")  # without it, there is no NA
    if pandas is None:
        return values
    if isinstance(values, pandas.DataFrame):
        if all(dtype.kind != "O" for dtype in values.dtypes):
            return values
    elif isinstance(values, list | tuple):
        try:
            if (array := np.asarray(values)).dtype != object:
                return array if array.dtype.kind in "biuf" else values
        except ValueError:  # rows of unequal length, which the caller reports
            return values
        values = array
    elif not (isinstance(values, np.ndarray | pandas.Series) and values.dtype.kind == "O"):
        return values
    missing = np.asarray(pandas.isna(values))
    if not missing.any():
        return values
    if isinstance(values, np.ndarray):
        return np.where(missing, np.nan, values)
    return values.astype(object).mask(missing, np.nan)
