"""Warnings that point at the line that the user wrote."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Frames of these packages lie between the user's call and ours: pipelines, searches, wrappers.
_GO_BETWEENS = {"sklearn_ebshrink", "sklearn", "joblib", "contextlib"}


Deferred = list[tuple[str, type[Warning]]]
_DEFERRED: ContextVar[Deferred | None] = ContextVar("deferred_warnings", default=None)


@contextmanager
def deferred_warnings() -> Iterator[Deferred]:
    """Collect our warnings, for a worker that has no user's line to point at."""
    collected: Deferred = []
    token = _DEFERRED.set(collected)
    try:
        yield collected
    finally:
        _DEFERRED.reset(token)


def warn_caller(message: str, category: type[Warning]) -> None:
    if (deferred := _DEFERRED.get()) is not None:
        deferred.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
