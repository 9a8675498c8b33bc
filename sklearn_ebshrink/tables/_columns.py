"""One column of any table, read as numbers, as labels or as times."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any, NoReturn

import numpy as np

from .._core.data.cells import number_distinct
from .._core.data.labels import (
    MONTH,
    MONTH_NAME,
    UNKNOWN,
    YEAR,
    Clock,
    as_labels,
    as_time,
    as_utc_time,
    clock_of,
    is_iso_time,
    is_written_date,
    look_up_labels,
    parses,
    were_converted,
)
from .._core.data.native import Values, read_values
from .._core.noise.p_values import split_signs
from .._core.utils.arrays import Array, Indices, Mask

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
# Months, quarters and weeks, as in "2020-01", "Jan 2020", "2020Q1" and "2020-W05".
_PART_OF_YEAR = rf"({MONTH}|{MONTH_NAME}|[qhmw]\d\d?)"
_WRITTEN_PERIOD = re.compile(
    rf"{YEAR}\W?{_PART_OF_YEAR}|{_PART_OF_YEAR}\W{YEAR}|{MONTH_NAME}\W\d\d", re.IGNORECASE
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Column(Values):
    """The values of a column, and the name by which errors call it."""

    name: Any

    @staticmethod
    def of(name: Any, given: object) -> Column:
        values = read_values(given)
        if values.present.ndim != 1:
            raise ValueError(
                f"Column {name!r} must be 1D, but has the shape {values.present.shape}."
            )
        return Column(**vars(values), name=name)

    def __len__(self) -> int:
        return len(self.missing)

    @cached_property
    def holds_times(self) -> bool:
        if self._starts_with(str):
            return self._matching(is_iso_time).mean() >= _WRITTEN_SHARE
        return self.present.dtype.kind in "mM" or any(
            as_time(first) is not None for first in self.present[:1]
        )

    @property
    def clock(self) -> Clock | None:
        """What the column's times count from, or None if it holds none."""
        if not (len(self.present) and self.holds_times):
            return None
        clocks = (clock_of(label, self.zone) for label in self.present)
        return next(filter(None, clocks), None)

    @property
    def holds_labels(self) -> bool:
        if self.is_categorical:
            return True
        is_numeric = self.present.dtype.kind in "biuf" or self._starts_with(Number | np.bool_)
        return not (is_numeric or self.holds_times or self.missing.all())

    def numbers(self) -> Array:
        """Return what :meth:`measurements` does, but for Arrow's periods the numbers behind them.

        A fit may have seen those numbers, as a covariate or a time.
        """
        if self.holds_times and self.is_from_arrow:
            return self._spread(np.array([float(each.ordinal) for each in self.present]), np.nan)
        return self.measurements()

    def measurements(self) -> Array:
        """Return the values as floats, with NaN where missing. Text and times are an error."""
        if self.holds_times:
            self._fail(0, "a date or time", "Name a column of numbers.")
        try:
            return self._spread(self.present.astype(float), np.nan)
        except (ValueError, TypeError):
            self._fail_on_text(next(i for i, each in enumerate(self.present) if not parses(each)))

    def p_values(self) -> tuple[Array, Array]:
        """Return the numbers, and the side of each on which a text such as "<0.001" puts it."""
        bare, sides = split_signs(self.present)
        return replace(self, present=bare).measurements(), self._spread(sides, 0)

    def days(self) -> Array:
        times = self.present
        if not len(times):
            return self._spread(np.empty(0), np.nan)
        if not self.holds_times:
            self._fail(0, "no date or time", "It held those in fit. Convert it in the same way.")
        if times.dtype.kind not in "mM":
            plain = list(map(as_utc_time, times))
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
            return as_labels(distinct), self._spread(codes, len(distinct))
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
        """Return the code that `known` gives each row's label, or -1. None is a missing label."""
        labels, codes = self.coded
        positions = look_up_labels([*labels, None], known)
        fitted = [label for label in known if label is not None]
        if (positions[:-1] == UNKNOWN).all() and were_converted(fitted, labels):
            fix = f"In fit it held labels such as {fitted[0]!r}. Convert it in the same way."
            self._fail(0, "of another type", fix)
        return positions[codes]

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
        if is_written_date(text) or _WRITTEN_PERIOD.fullmatch(text):
            self._fail(position, "text, not a number or a date", _DATES_FIX + hint)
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
