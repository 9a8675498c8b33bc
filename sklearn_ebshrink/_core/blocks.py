"""Bounded memory and parallel work."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController  # required by scikit-learn itself

from .rows import Array, Rows

# Rows per block: a handful of such vectors fit in cache, and Python's overhead is negligible.
BLOCK_ROWS = 2**16
# Rows that are worth sending to another process.
_TASK_ROWS = 16 * BLOCK_ROWS
# Entries per block of a rows-by-components matrix.
BLOCK_ENTRIES = 2**17

Result = TypeVar("Result")


def slices(length: int, size: int = BLOCK_ROWS) -> list[slice]:
    return [slice(start, start + size) for start in range(0, max(length, 1), size)]


def matrix_slices(n_rows: int, n_columns: int) -> list[slice]:
    """Row blocks of a matrix that is too large to hold at once."""
    return slices(n_rows, max(1, BLOCK_ENTRIES // max(n_columns, 1)))


def run_tasks(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int = 0,
) -> list[Result]:
    """Call `function` on each task, on the current joblib backend."""
    if not verbose and effective_n_jobs(n_jobs) == 1:
        return [function(*task) for task in tasks]
    parallel = Parallel(n_jobs, verbose=10 * verbose)
    return parallel(delayed(_in_worker)(function, *task) for task in tasks)


def map_blocks(
    function: Callable[[Rows], Array],
    rows: Rows,
    shape: tuple[int, ...] = (),
    n_jobs: int | None = 1,
) -> Array:
    """Apply `function` to blocks of rows. `shape` is that of one row's result."""
    if len(rows) > 2 * _TASK_ROWS and effective_n_jobs(n_jobs) > 1:
        tasks = ((function, rows[part], shape) for part in slices(len(rows), _TASK_ROWS))
        return np.concatenate(run_tasks(map_blocks, tasks, n_jobs))
    result = np.empty((len(rows), *shape))
    with single_threaded_blas():
        for block in slices(len(rows)):
            result[block] = function(rows[block])
    return result


def _in_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    with single_threaded_blas():
        return function(*arguments)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread.

    The matrices here are too small to gain from more, its threads would compete with
    ``n_jobs``, and results would depend on how many there are.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
