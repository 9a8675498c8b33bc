"""Covariates that the library made itself, and that the noise check must pass over.

The mean of the other rows in a level is independent of a row's noise. But inside one level it falls
as the row's `x` rises, which the check's narrow bins would see and a smooth curve cannot use.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from ..data.rows import Rows, zeroed

_EXEMPT: ContextVar[tuple[int, ...]] = ContextVar("exempt_covariates", default=())


@contextmanager
def exempting(covariates: tuple[int, ...]) -> Iterator[None]:
    token = _EXEMPT.set(covariates)
    try:
        yield
    finally:
        _EXEMPT.reset(token)


def without_exempt(rows: Rows) -> Rows:
    exempt = tuple(index for index in _EXEMPT.get() if index < rows.covariates.shape[1])
    return replace(rows, covariates=zeroed(rows.covariates, exempt))
