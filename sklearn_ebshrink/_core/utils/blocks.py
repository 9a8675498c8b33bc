"""Working through a table in blocks, so that memory stays bounded."""

from __future__ import annotations

from sklearn.utils import gen_batches

# Rows per block: a handful of such vectors fit in cache, and Python's overhead is negligible.
BLOCK_ROWS = 2**16
# Entries per block of a rows-by-components matrix.
BLOCK_ENTRIES = 2**17


def slices(length: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Like ``gen_batches``, but an empty table has one empty block."""
    return list(gen_batches(length, size)) if length > size else [slice(0, length)]


def matrix_slices(n_rows: int, n_columns: int) -> list[slice]:
    """Row blocks of a matrix that is too large to hold at once."""
    return slices(n_rows, max(1, BLOCK_ENTRIES // max(n_columns, 1)))
