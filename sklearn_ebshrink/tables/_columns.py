"""One column of any table, read as numbers, as labels or as times."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np

from .._core.data.cells import number_distinct
from .._core.utils.arrays import Array, Indices, Mask, with_nan_for_missing

_ONE_DAY = np.timedelta64(1, "D")
# Thousands are also set apart by spaces and apostrophes, and a debt by brackets.
_GROUPS = r"\d{1,3}([\s'\u2019]\d{3})+"
_WRITTEN_NUMBER = re.compile(
    rf"[\s(+<>$€£¥\u2212-]*(\.?\d|{_GROUPS})[\d,.]*(e[-+]?\d+)?[\s%$€£¥)]*", re.IGNORECASE
)
# Whole numbers, and those with several dots, may be postcodes or versions. These marks are not.
_QUANTITY_MARK = re.compile(rf"[%,$€£¥\u2212]|^[^.]*\.\d[^.]*$|^\W*{_GROUPS}\W*$")
NO_NUMBER = re.compile(r"[\W_]*|#?n[/.]?a\.?|nan|null|none|missing", re.IGNORECASE)
# A text column is one of numbers if this share of its rows read as such. The rest may be "n/a".
_WRITTEN_SHARE = 0.5
_DATES_FIX = "Convert the column to dates, with NaT or null for those that are missing."
_LABELS_HINT = " If they are labels, give the column a categorical type."
_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[89]|2[01])\d\d"
_CLOCK = r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?"
_ISO_DATE = re.compile(rf"{_YEAR}-(?=\d\d-\d\d){_MONTH}-{_DAY}([T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?")
# In these, the order of day and month cannot be known.
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WRITTEN_DATE = re.compile(
    rf"({_YEAR}[-/.]{_DAY}[-/.]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}/{_DAY}/\d\d"
    rf"|(?=\d\d.\d\d){_DAY}\.{_DAY}\.\d\d|{_DAY}\W*{_MONTH_NAME}\W*({_YEAR}|\d\d)"
    rf"|{_MONTH_NAME} {_DAY},? {_YEAR})( \d+:\d\d.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Column:
    """`present` holds the values of the rows that are not `missing`."""

    name: Any
    present: np.ndarray
    missing: Mask
    is_categorical: bool = False
    order: tuple[Any, ...] = ()  # of the categories, if they have one

    @staticmethod
    def of_series(name: Any, series: nw.Series[Any]) -> Column:
        missing = series.is_null().to_numpy()
        present = (series.drop_nulls() if missing.any() else series).to_numpy()
        column = Column._of(name, present, missing, series.dtype in (nw.Categorical, nw.Enum))
        if column.is_categorical and nw.is_ordered_categorical(series):
            return replace(column, order=tuple(series.cat.get_categories().to_list()))
        return column

    @staticmethod
    def of_array(name: Any, given: Any) -> Column:
        if isinstance(
            series := nw.from_native(given, series_only=True, pass_through=True), nw.Series
        ):
            return Column.of_series(name, series)
        if hasattr(given, "isna") and hasattr(given, "dtype"):  # one of pandas' own arrays
            return Column.of_array(name, nw.dependencies.get_pandas().Series(given))
        values = np.asarray(with_nan_for_missing(given))
        if values.dtype.kind == "U" and not isinstance(given, np.ndarray):
            values = np.array(given, dtype=object)  # or NaN would have become "nan"
        if values.ndim != 1:
            raise ValueError(f"Column {name!r} must be 1D, but has the shape {values.shape}.")
        missing = (
            np.equal(values, np.array(None))
            if values.dtype == object
            else np.zeros(len(values), bool)
        )
        return Column._of(name, values[~missing], missing, False)

    @staticmethod
    def _of(name: Any, present: np.ndarray, missing: Mask, is_categorical: bool) -> Column:
        """Only pandas counts NaN as missing by itself."""
        if (is_nan := present != present).any():
            missing = missing.copy()
            missing[~missing] = is_nan
            present = present[~is_nan]
        return Column(name, present, missing, is_categorical)

    def __len__(self) -> int:
        return len(self.missing)

    @cached_property
    def holds_times(self) -> bool:
        if self._starts_with(str):
            return self._matching(is_iso_time).mean() >= _WRITTEN_SHARE
        return self.present.dtype.kind in "mM" or any(
            plain_time(first) is not None for first in self.present[:1]
        )

    @property
    def holds_labels(self) -> bool:
        if self.is_categorical:
            return True
        is_numeric = self.present.dtype.kind in "biuf" or self._starts_with(Number | np.bool_)
        return not (is_numeric or self.holds_times or self.missing.all())

    def numbers(self) -> Array:
        """NaN where missing."""
        if self.holds_times:
            self._fail(0, "a date or time", "Name a column of numbers.")
        try:
            return self._spread(self.present.astype(float), np.nan)
        except (ValueError, TypeError):
            self._fail_on_text(next(i for i, each in enumerate(self.present) if not _parses(each)))

    def days(self) -> Array:
        times = self.present
        if not len(times):
            return self._spread(np.empty(0), np.nan)
        if not self.holds_times:
            self._fail(0, "no date or time", "It held those in fit. Convert it in the same way.")
        if times.dtype.kind not in "mM":
            plain = list(map(plain_time, times))
            if None in plain:
                self._fail(plain.index(None), "no date or time", _DATES_FIX + _LABELS_HINT)
            is_span = isinstance(plain[0], datetime.timedelta)
            times = np.array(plain, "m8[us]" if is_span else "M8[us]")
        spans = times - np.datetime64(0, "D") if times.dtype.kind == "M" else times
        return self._spread(spans / _ONE_DAY, np.nan)

    def quantities(self) -> Array:
        """Finite numbers, or the days of dates."""
        values = self.days() if self.holds_times else self.numbers()
        self.reject(np.isinf(values), "infinite", "Mark missing values with NaN or null.")
        return values

    @cached_property
    def coded(self) -> tuple[list[Any], Indices]:
        """The sorted labels, and each row's position among them. Missing rows come after all."""
        is_whole = self.present.dtype.kind == "i" and len(self.present)
        if is_whole and (self.present == self.present.astype(np.int32)).all():  # needs no sort
            codes = number_distinct(self.present)
            distinct = np.empty(codes.max() + 1, self.present.dtype)
            distinct[codes] = self.present
            return distinct.tolist(), self._spread(codes, len(distinct))
        if self.present.dtype != object:
            distinct, codes = np.unique(self.present, return_inverse=True)
            if distinct.dtype.kind in "mM":  # nanoseconds would become plain integers
                distinct = distinct.astype(f"{distinct.dtype.kind}8[us]")
            return distinct.tolist(), self._spread(codes, len(distinct))
        if not self._starts_with(Hashable) and len(self.present):
            self._fail(0, "no single value", "Give each part a column of its own.")
        try:
            labels = sorted(set(self.present))
        except TypeError:  # numbers beside text
            labels = sorted(set(self.present), key=repr)
        position = {label: index for index, label in enumerate(labels)}
        codes = np.fromiter(map(position.__getitem__, self.present), np.intp, len(self.present))
        return labels, self._spread(codes, len(labels))

    @property
    def ranks(self) -> Indices:
        """Like the codes of `coded`, but in the order of the categories if they have one."""
        labels, codes = self.coded
        if not self.order:
            return codes
        position = {label: index for index, label in enumerate(self.order)}
        order = np.argsort([position.get(label, len(position)) for label in labels])
        return np.append(np.argsort(order), len(labels))[codes]

    def texts(self) -> list[str]:
        labels, codes = self.coded
        texts = [str(label).removesuffix(" 00:00:00") for label in labels]
        return np.array([*texts, "missing"], dtype=object)[codes].tolist()

    def positions_in(self, known: dict[Any, int]) -> Indices:
        """None stands for a missing label. An unknown one gets -1."""
        labels, codes = self.coded
        were_text = {isinstance(label, str) for label in known if label is not None}
        is_other = were_text.isdisjoint(isinstance(each, str) for each in labels)
        if is_other and _spellings(labels) & _spellings(known):
            example = next(label for label in known if label is not None)
            fix = f"In fit it held labels such as {example!r}. Convert it in the same way."
            self._fail(0, "of another type", fix)
        return np.array([known.get(label, -1) for label in [*labels, None]])[codes]

    def reject_written_numbers(self) -> None:
        """As categories, numbers and dates would silently lose their order."""
        if self.is_categorical:
            return
        is_number = self._matching(_WRITTEN_NUMBER.fullmatch)
        is_marked = is_number & self._matching(_QUANTITY_MARK.search)
        if is_marked.any() and is_number.mean() >= _WRITTEN_SHARE:
            self._fail_on_text(int(is_marked.argmax()), _LABELS_HINT)
        # Whole numbers that hardly repeat are no use as labels, and a mark for "none" made them so.
        are_distinct = 2 * len(self.coded[0]) > len(self.present)
        is_plain = (is_number | self._matching(NO_NUMBER.fullmatch)).all()
        if are_distinct and is_plain and _WRITTEN_SHARE <= is_number.mean() < 1:
            self._fail_on_text(int(is_number.argmin()), _LABELS_HINT)
        is_date = self._matching(is_written_date)
        if is_date.mean() >= _WRITTEN_SHARE:
            self._fail(int(is_date.argmax()), "text, not a date", _DATES_FIX + _LABELS_HINT)

    def reject(self, bad: Mask, problem: str, fix: str) -> None:
        if (bad := bad[~self.missing]).any():
            self._fail(
                int(bad.argmax()), f"{problem} ({bad.sum()} of {len(self)} rows are affected)", fix
            )

    def _matching(self, test: Callable[[str], Any]) -> Mask:
        """For each row that is present."""
        labels, codes = self.coded
        return np.array([bool(test(str(label))) for label in labels])[codes[~self.missing]]

    def _starts_with(self, kind: Any) -> bool:
        return bool(len(self.present)) and isinstance(self.present[0], kind)

    def _spread(self, values: np.ndarray, filler: float) -> np.ndarray:
        if not self.missing.any():
            return values
        result = np.full(len(self), filler, dtype=values.dtype)
        result[~self.missing] = values
        return result

    def _fail_on_text(self, position: int, hint: str = "") -> NoReturn:
        text = str(self.present[position])
        if "%" in text:
            fix = 'Remove the "%", convert the column to numbers, and divide by 100 for a share.'
        elif "," in text:
            fix = (
                "Remove the commas and convert the column to numbers, or make them points if they "
                "mark decimals (in pandas, read_csv takes thousands= and decimal=)."
            )
        else:
            fix = "Convert the column to numbers, with NaN or null for those that are missing."
        self._fail(position, "text, not a number", fix + hint)

    def _fail(self, position: int, problem: str, fix: str) -> NoReturn:
        (value,), row = self.present[[position]].tolist(), np.flatnonzero(~self.missing)[position]
        shown = repr(value) if isinstance(value, str) else self.present[position]
        raise ValueError(
            f"Column {self.name!r} has {shown} in row {row}, which is {problem}. {fix}"
        )


def _spellings(labels: Iterable[Any]) -> set[Any]:
    """What stays the same when a label is turned into text, or back."""
    labels = [label for label in labels if label is not None]
    return {*map(str, labels), *(float(label) for label in labels if _parses(label))}


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (ValueError, TypeError):
        return False
    return True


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
