"""Knowing a label again when it comes in another type, as a date does in another data frame."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..utils.arrays import Indices

DAY, MONTH, YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[89]|2[01])\d\d"
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?")
_ISO_DATE = re.compile(rf"{YEAR}-(?=\d\d-\d\d){MONTH}-{DAY}([T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?")
UNKNOWN = -1

Time = datetime.datetime | datetime.timedelta


def is_iso_time(text: str) -> bool:
    return bool(_ISO_DATE.fullmatch(text) or _TIME_OF_DAY.fullmatch(text))


def as_time(value: object) -> Time | None:
    """Return a date, a period or ISO text as a datetime, and a duration as a timedelta.

    A period becomes its start, and a time of day the span since midnight. Any time zone is kept.
    Other values give None.
    """
    if isinstance(value, str):
        kind = datetime.time if _TIME_OF_DAY.fullmatch(value) else datetime.datetime
        try:
            value = kind.fromisoformat(value)
        except ValueError:
            return None
    elif isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    value = getattr(value, "start_time", value)  # of a pandas Period
    if isinstance(value, Time):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, datetime.time):
        day = datetime.datetime.min
        return datetime.datetime.combine(day, value, tzinfo=None) - day
    return None


def as_utc_time(value: object) -> Time | None:
    """Return what :func:`as_time` does, but with a zoned datetime as a plain one in UTC."""
    time = as_time(value)
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        return time.astimezone(datetime.UTC).replace(tzinfo=None)
    return time


def as_labels(values: np.ndarray) -> list[Hashable]:
    """Return the values as Python objects."""
    if values.dtype.kind in "mM":  # nanoseconds would become plain integers
        values = values.astype(f"{values.dtype.kind}8[us]")
    return values.tolist()


def look_up_labels(labels: Sequence[Hashable], known: Mapping[Hashable, int]) -> Indices:
    """Return the code that `known` gives each label, or `UNKNOWN`.

    A label that is not there as it stands may still be the same time as one that is.
    """
    codes = np.array([known.get(label, UNKNOWN) for label in labels], dtype=np.intp)
    times = {index: _time_in(labels[index]) for index in np.flatnonzero(codes == UNKNOWN).tolist()}
    times = {index: time for index, time in times.items() if time is not None}
    if times:
        by_time = {_time_in(label): code for label, code in known.items()}
        codes[list(times)] = [by_time.get(time, UNKNOWN) for time in times.values()]
    return codes


def _time_in(label: Hashable) -> Time | None:
    if isinstance(label, str) and not is_iso_time(label):  # "20240101" may well be an id
        return None
    return None if label != label else as_utc_time(label)  # NaT is a datetime too
