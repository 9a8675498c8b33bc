"""How an encoder of formats 1 to 3 reads a table, and finds its categories."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._core.utils.arrays import Indices
from .._stored import Stored
from ..groups._categories import LabelColumn, columns_of_pandas, find_by_ordinal_encoder
from ..groups._encoder import ShrinkageEncoder


class FormerCategories(Stored):
    """What an old encoder holds in `_former`.

    Its fit stacked a polars or pyarrow table into one array, which turned some times into numbers
    and some nulls into labels. So its categories are found only by reading a table in that way.
    """

    def codes(self, encoder: ShrinkageEncoder, X: ArrayLike) -> Indices:
        """Return each entry's position among its column's categories."""
        columns = [LabelColumn.of(column) for column in _columns(X)]
        validate_data(encoder, X, reset=False, skip_check_array=True)
        pairs = zip(columns, encoder.categories_, strict=True)
        return np.column_stack([_positions(each.values, known)[each.rows] for each, known in pairs])


def _columns(X: object) -> list[np.ndarray]:
    """Return the columns as scikit-learn's encoders read them: only pandas' keep their types."""
    read = partial(check_array, dtype=None, ensure_all_finite="allow-nan")
    if columns := columns_of_pandas(X):
        return [read(column, ensure_2d=False) for column in columns]
    table = read(X)
    is_text = table.dtype.kind == "U" and not hasattr(X, "dtype")
    return list((read(X, dtype=object) if is_text else table).T)


def _positions(values: np.ndarray, known: np.ndarray) -> Indices:
    if values.dtype == known.dtype == object:
        with suppress(KeyError, TypeError):  # for a new category, or one of the many NaNs
            position = {value: index for index, value in enumerate(known)}
            return np.fromiter(map(position.__getitem__, values), np.intp, len(values))
    return find_by_ordinal_encoder(values, known, [known] if known.dtype == object else "auto")
