"""Tasks for joblib, blocks of rows for threads, and the threads of BLAS."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, cached_property
from numbers import Integral
from threading import Lock, Thread
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ..findings import Deferred, deferred_warnings, warn_caller
from .arrays import BLOCK_ROWS, Array, slices
from .progress import quietly, tick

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
    """For work that NumPy does on large arrays.

    joblib's pool takes longer to start than most such work, and Python's own refuses any once the
    main thread has ended. So the caller works, and plain threads help it.
    """
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}
    positions, config, numpy_errors = iter(range(len(items))), get_config(), np.geterr()

    def work() -> None:
        while not errors and (index := next(positions, None)) is not None:
            try:
                with quietly():
                    results[index] = function(items[index])
            except BaseException as error:
                errors[index] = error
            if len(results) < len(items):
                tick(f"{len(results) / len(items):.0%} of this pass over the rows")

    def help_out() -> None:
        with config_context(**config), np.errstate(**numpy_errors), quietly():
            work()

    with own_threads(n_jobs) as n_threads:
        if len(items) == 1:  # it may have work for the threads itself
            return [function(items[0])]
        with own_threads(1), ExitStack() as helpers:
            for _ in range(min(n_threads, len(items)) - 1):
                with suppress(RuntimeError):  # the system has no thread to spare
                    (thread := Thread(target=copy_context().run, args=[help_out])).start()
                    helpers.callback(thread.join)
            work()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))]


def jobs_for_blocks(estimator: Any) -> int | None:
    """Its `n_jobs`. Code of the user's, such as a regressor, goes into threads only on request."""
    if (n_jobs := getattr(estimator, "n_jobs", None)) is not None:
        return int(n_jobs) if isinstance(n_jobs, Integral) else None  # a fit reports a bad one
    return 1 if _holds_users_code(estimator) else None


def _holds_users_code(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_users_code, value))
    if not hasattr(value, "fit"):
        return False
    is_ours = type(value).__module__.partition(".")[0] == __name__.partition(".")[0]
    return not is_ours or _holds_users_code(list(vars(value).values()))


class cached(cached_property[Result]):
    """In Python 3.11, all instances share the lock of a ``cached_property``, and threads queue."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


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
