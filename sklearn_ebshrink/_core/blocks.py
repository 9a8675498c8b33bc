"""Bounded memory and parallel work."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController  # required by scikit-learn itself

# Rows per block: a handful of such vectors fit in cache, and Python's overhead is negligible.
BLOCK_ROWS = 2**16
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
    *,
    verbose: int = 0,
    shared_memory: bool = False,
) -> list[Result]:
    """Call `function` on each task, in threads unless a joblib context says otherwise."""
    if not verbose and effective_n_jobs(n_jobs) == 1:
        return [function(*task) for task in tasks]
    parallel = Parallel(
        n_jobs,
        prefer="threads",
        require="sharedmem" if shared_memory else None,
        verbose=10 * verbose,
        pre_dispatch="n_jobs",
    )
    return parallel(delayed(function)(*task) for task in tasks)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread.

    The matrices here are too small to gain from more, its threads would compete with
    ``n_jobs``, and results would depend on how many there are.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
