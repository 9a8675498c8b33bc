"""Dates, times and durations, in their many spellings."""

from __future__ import annotations

import datetime
import re
from typing import Any

_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[89]|2[01])\d\d"
_CLOCK = r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?"
_ISO_DATE = re.compile(rf"{_YEAR}-(?=\d\d-\d\d){_MONTH}-{_DAY}([T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?")
# In these, the order of day and month cannot be known.
_WRITTEN_DATE = re.compile(
    rf"({_YEAR}[-/]{_DAY}[-/]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}/{_DAY}/\d\d)( \d+:\d\d.*)?"
)


def is_iso_time(text: str) -> bool:
    return bool(_ISO_DATE.fullmatch(text) or re.fullmatch(_CLOCK, text))


def is_written_date(text: str) -> bool:
    return bool(_WRITTEN_DATE.fullmatch(text))


def plain_time(time: Any) -> datetime.date | datetime.timedelta | None:
    """In UTC. A time of day is the span since midnight, and a period is its start."""
    if isinstance(time, str):
        try:
            kind = datetime.time if re.fullmatch(_CLOCK, time) else datetime.datetime
            time = kind.fromisoformat(time)
        except ValueError:
            return None
    if isinstance(time, datetime.time):
        day = datetime.datetime.min
        return datetime.datetime.combine(day, time, tzinfo=None) - day
    time = getattr(time, "start_time", time)
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        return time.astimezone(datetime.UTC).replace(tzinfo=None)
    return time if isinstance(time, datetime.date | datetime.timedelta) else None
