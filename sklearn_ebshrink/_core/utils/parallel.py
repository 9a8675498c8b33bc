"""Tasks for joblib, blocks of rows for threads, and the threads of BLAS."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Lock
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ..findings import Deferred, deferred_warnings, warn_caller
from .arrays import BLOCK_ROWS, Array, slices
from .progress import counted, quietly

# joblib reports every task from this verbosity on.
_JOBLIB_VERBOSITY = 10
# Between NumPy's calls each thread needs Python's lock, so more of them would only wait for it.
_MAX_DEFAULT_THREADS = 8
_BLAS_LOCK = Lock()
# The threads that the running call may use. None outside any call.
_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)

Item = TypeVar("Item")
Result = TypeVar("Result")


class Sliceable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: Any) -> Self: ...


Block = TypeVar("Block", bound=Sliceable)


def run_tasks(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int = 0,
) -> list[Result]:
    """Call `function` on each task, on the current joblib backend."""
    if not verbose and effective_n_jobs(n_jobs) == 1:
        outcomes = [_in_worker(function, *task) for task in tasks]
    else:
        parallel = Parallel(n_jobs, verbose=_JOBLIB_VERBOSITY * verbose)
        outcomes = parallel(delayed(_in_worker)(function, *task) for task in tasks)
    for warning in dict.fromkeys(each for _, deferred in outcomes for each in deferred):
        warn_caller(*warning)
    return [result for result, _ in outcomes]


def _in_worker(function: Callable[..., Result], *arguments: Any) -> tuple[Result, Deferred]:
    with own_threads(), deferred_warnings() as deferred:
        return function(*arguments), deferred


def map_blocks(
    function: Callable[[Block], Array],
    rows: Block,
    shape: tuple[int, ...] = (),
    n_jobs: int | None = None,
    size: int = BLOCK_ROWS,
) -> Array:
    """Apply `function` to blocks of rows. `shape` is that of one row's result.

    The blocks are the same for any number of threads, and so are the results.
    """
    result = np.empty((len(rows), *shape))

    def fill(block: slice) -> None:
        result[block] = function(rows[block])

    in_threads(fill, slices(len(rows), min(size, BLOCK_ROWS)) if len(rows) else [], n_jobs)
    return result


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None = None
) -> list[Result]:
    """For work that NumPy does on large arrays. joblib's threads take longer to start than most."""
    with own_threads(n_jobs) as n_threads:
        if min(n_threads, len(items)) < 2:
            return list(counted(map(function, items), len(items)))
        # A new thread inherits none of these.
        context, config, errors = copy_context(), get_config(), np.geterr()

        def alone(item: Item) -> Result:
            with own_threads(1), quietly(), config_context(**config), np.errstate(**errors):
                return function(item)

        with ThreadPoolExecutor(n_threads) as pool:
            results = pool.map(lambda item: context.copy().run(alone, item), items)
            return list(counted(results, len(items)))


@contextmanager
def own_threads(n_jobs: int | None = None) -> Iterator[int]:
    """Keep BLAS to one thread, and give the number of threads that our own blocks may use.

    The matrices here are too small for BLAS to gain from more, and results would depend on how
    many there are. A call inside another has no more threads than that one.
    """
    outer, limit = _THREADS.get(), ExitStack()
    if n_jobs is not None:
        n_threads = max(n_jobs if n_jobs > 0 else _n_cores() + 1 + n_jobs, 1)
    else:
        n_threads = outer or _MAX_DEFAULT_THREADS
    with _BLAS_LOCK:
        n_threads = min(n_threads, outer or _allowed_threads())
        # The limit may be the whole process's. A thread that finds it set must not record it as
        # the value to restore, so only the one that lowers it takes part.
        threaded = [lib.filepath for lib in _blas().lib_controllers if lib.num_threads != 1]
        if threaded:
            limit.enter_context(_blas().select(filepath=threaded).limit(limits=1))
    token = _THREADS.set(n_threads)
    try:
        yield n_threads
    finally:
        _THREADS.reset(token)
        with _BLAS_LOCK:
            limit.close()


def _allowed_threads() -> int:
    """One inside joblib's workers, and otherwise what threadpoolctl and the environment allow."""
    if get_active_backend()[0].nesting_level:
        return 1
    return min([_n_cores(), *(lib.num_threads or 1 for lib in _libraries().lib_controllers)])


@cache
def _n_cores() -> int:
    return cpu_count()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _blas() -> ThreadpoolController:
    return _libraries().select(user_api="blas")
