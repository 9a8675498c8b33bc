"""Knowing a label again when it comes in another type, as a date does in another data frame."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Number
from typing import Literal, cast

import narwhals.stable.v2 as nw
import numpy as np

from ..findings import Finding
from ..utils.arrays import Indices

DAY, MONTH, YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[89]|2[01])\d\d"
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?")
_ISO_DATE = re.compile(rf"{YEAR}-(?=\d\d-\d\d){MONTH}-{DAY}([T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?")
# In these, the order of day and month cannot be known.
MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WRITTEN_DATE = re.compile(
    rf"({YEAR}[-/.]{DAY}[-/.]{DAY}|{DAY}[-/.]{DAY}[-/.]{YEAR}|{DAY}/{DAY}/\d\d"
    rf"|(?=\d\d.\d\d){DAY}\.{DAY}\.\d\d|{DAY}\W*{MONTH_NAME}\W*({YEAR}|\d\d)"
    rf"|{MONTH_NAME} {DAY},? {YEAR})( \d+:\d\d.*)?",
    re.IGNORECASE,
)
_NANOSECOND_DIGITS = re.compile(r"\.\d{6}(\d{1,3})")
_UTC_NAMES = ("UTC", "Etc/UTC", "+00:00", "tzutc()")
UNKNOWN = -1

Time = datetime.datetime | datetime.timedelta
# What a column's times count from. Dates in UTC agree with both those with and without a zone.
Clock = Literal["durations", "dates", "dates in UTC", "dates with a time zone"]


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


def as_fine_time(label: object) -> np.datetime64 | np.timedelta64 | None:
    """Return a time that is finer than microseconds as NumPy's, in UTC, and otherwise None."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label if isinstance(as_labels(np.array([label]))[0], np.generic) else None
    if isinstance(label, str):
        digits = _NANOSECOND_DIGITS.search(label)
        rest = int(digits[1].ljust(3, "0")) if digits and is_iso_time(label) else 0
        if not rest or (time := as_utc_time(label)) is None:
            return None
        kind = "M8[us]" if hasattr(time, "year") else "m8[us]"
        return np.array([time], dtype=kind)[0] + np.timedelta64(rest, "ns")
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(label, pandas.Timestamp | pandas.Timedelta):
        return as_fine_time(label.to_numpy())
    return None


def clock_of(label: object, zone: str | None = None) -> Clock | None:
    """Return what a time counts from, or None for any other label.

    `zone` is that of the label's column, if the label itself has lost it.
    """
    time = None if isinstance(label, str) and not is_iso_time(label) else as_time(label)
    if not isinstance(time, datetime.datetime):
        return None if time is None else "durations"
    if (own_zone := zone or time.tzinfo) is None:
        return "dates"
    return "dates in UTC" if str(own_zone) in _UTC_NAMES else "dates with a time zone"


def warn_of_a_changed_zone(
    fitted: Clock | None, given: Clock | None, column: int, names: Sequence[str] = ()
) -> None:
    """Warn if the dates of a column have lost or gained a time zone since the fit."""
    if {fitted, given} == {"dates", "dates with a time zone"}:
        where = "this table" if given == "dates" else "the fitted table"
        Finding("time_zone", (column,), {"where": where}).warn(names=names)


def kinds_of(label: object) -> set[str]:
    """Return what a label can be taken for, in words. ISO text is both text and a time."""
    kinds = {"text"} if isinstance(label, str) else set()
    if clock := clock_of(label):
        return kinds | {"durations" if clock == "durations" else "dates"}
    return kinds or {"numbers" if isinstance(label, Number | np.bool_) else "other objects"}


def is_missing(label: object) -> bool:
    """Whether a label is None, NaN, NaT or NA."""
    return label is None or str(label == label) != "True"  # pandas' NA has no truth value


def as_labels(values: np.ndarray) -> list[Hashable]:
    """Return the values as Python objects, but times that are finer than theirs as they are."""
    if values.dtype.kind not in "mM":
        return values.tolist()
    coarse = values.astype(f"{values.dtype.kind}8[us]")  # nanoseconds would become plain integers
    labels = coarse.tolist()
    for index in np.flatnonzero((coarse != values) & ~np.isnat(values)):
        labels[index] = values[index]
    return labels


def look_up_labels(labels: Sequence[Hashable], known: Mapping[Hashable, int]) -> Indices:
    """Return the code that `known` gives each label, or `UNKNOWN`.

    A label that is not there as it stands may still be the same time as one that is.
    """
    codes = np.array([known.get(label, UNKNOWN) for label in labels], dtype=np.intp)
    times = {index: _time_in(labels[index]) for index in np.flatnonzero(codes == UNKNOWN).tolist()}
    times = {index: time for index, time in times.items() if time is not None}
    by_time = {_time_in(label): label for label in known} if times else {}
    for index, time in times.items():
        ordinal = getattr(labels[index], "ordinal", None)
        if time not in by_time:  # Arrow stores a period as its ordinal, which a fit may have seen
            codes[index] = UNKNOWN if ordinal is None else known.get(ordinal, UNKNOWN)
        elif ordinal is None or not hasattr(by_time[time], "ordinal"):  # a month is no quarter
            codes[index] = known[by_time[time]]
    return codes


def _time_in(label: Hashable) -> Time | np.datetime64 | np.timedelta64 | None:
    if isinstance(label, str) and not is_iso_time(label):  # "20240101" may well be an id
        return None
    if (fine := as_fine_time(label)) is not None:
        return fine
    if isinstance(label, np.datetime64 | np.timedelta64):
        (label,) = as_labels(np.array([label]))
    is_usable = (label == label) is True  # NaT is not, nor is a time that Python cannot hold
    return as_utc_time(label) if is_usable else None


def were_converted(fitted: list[Hashable], labels: list[Hashable]) -> bool:
    """Whether labels that the fit has not seen look like the fitted ones in another type."""
    if not (fitted and labels):
        return False
    if not isinstance(fitted[0], str) and as_time(fitted[0]) is not None:
        first = labels[0]
        if isinstance(first, Number) or (is_written_date(str(first)) and as_time(first) is None):
            return True
    were_text, are_text = ({isinstance(each, str) for each in side} for side in (fitted, labels))
    return were_text.isdisjoint(are_text) and bool(_spellings(fitted) & _spellings(labels))


def _spellings(labels: list[Hashable]) -> set[Hashable]:
    """What stays the same when a label is turned into text, or back."""
    return {*map(str, labels), *(float(str(label)) for label in labels if parses(str(label)))}


def parses(value: object) -> bool:
    """Whether a value can be read as a number."""
    try:
        float(cast(str, value))
    except (ValueError, TypeError):
        return False
    return True


def is_written_date(text: str) -> bool:
    return bool(_WRITTEN_DATE.fullmatch(text))
