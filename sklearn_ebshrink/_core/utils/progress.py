"""Lines that tell a waiting user what a call is doing."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

# Within a stage, lines come no more often than this, in seconds.
_PAUSE = 2.0


@dataclass
class _Clock:
    start: float = field(default_factory=time.monotonic)
    last_line: float = 0.0

    def say(self, text: str) -> None:
        self.last_line = time.monotonic()
        print(f"[{self.last_line - self.start:6.1f} s] {text}", flush=True)


_CLOCK: ContextVar[_Clock | None] = ContextVar("clock", default=None)


@contextmanager
def reporting(verbose: int) -> Iterator[None]:
    """Print the stages of the enclosed work if `verbose`. An outer call keeps its clock."""
    token = _CLOCK.set((_CLOCK.get() or _Clock()) if verbose else None)
    try:
        yield
    finally:
        _CLOCK.reset(token)


def quietly() -> AbstractContextManager[None]:
    return reporting(0)


def stage(text: str) -> None:
    if clock := _CLOCK.get():
        clock.say(text)


def tick(text: str) -> None:
    """Say this only if nothing has been said for a while."""
    if (clock := _CLOCK.get()) and time.monotonic() - clock.last_line >= _PAUSE:
        clock.say(f"  {text}")
