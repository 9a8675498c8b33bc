"""Signs that a table was misread, or that a column is not what its role says."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.data.sampling import SUMMARY_ROWS, spaced_positions
from .._core.findings import Finding, Terms, in_terms
from .._core.noise.check import check_name, is_misnamed_variance
from .._core.noise.small_samples import looks_like_sizes, sigmas_look_noisy
from .._core.utils.arrays import Array, Mask
from ..counts import signs_of_suppression
from ..groups import numbers_act_as_labels
from ._columns import NO_NUMBER, Column
from ._frames import column_names, read_columns, readable_columns
from ._roles import FAMILIES, LABELS, Roles

# Counts that were computed from rates miss a whole number by less than this.
_ROUNDING = 0.05
# Events that are shared out, as halves or thirds, take up to this many values under 1.
_FEW_FRACTIONS = 3
# A code lies this many times beyond all other values. Margins of error are divided by the second.
_CODE_GAP, _MARGIN_FACTORS = 5, (1, 1.645, 1.96)
_CODE = re.compile(r"(\d)\1{3,}|999")
# Numbers that kept their size beside those that lost three digits are this many times as large.
_THOUSANDS_GAP = 10
# With fewer rows, or a smaller sum, one count may equal the sum of the others by chance.
_LEAST_SUMMED_ROWS, _LEAST_TOTAL = 5, 100
_TOTAL = re.compile(r"\W*((grand |sub)?totals?|all|overall)\W*", re.IGNORECASE)
_SIZE_NAME = re.compile(r"n|size|count|len|n_?obs|sample_?size", re.IGNORECASE)
_NAMES = {
    "sd": re.compile(r"sd|std|st_?d?ev", re.IGNORECASE),
    "se": re.compile(r"se|sem|std_?err(or)?", re.IGNORECASE),
}
_MARGIN_NAME = re.compile(
    r"(\b|_)(?i:moe\d*|margin.of.error)(\b|_)|[a-z]MOE"
    r"|^[A-Z]{1,2}\d{2,5}\w*_(\d{3,4}P?M|M\d{3})$"  # as in the American Community Survey
)
_RATIO_NAME = re.compile(
    r"a?or|odds|hr|i?rr|(odds|hazard|risk|rate).?ratio|relative.risk", re.IGNORECASE
)
# Enough rows for ids that have a handful each, among thousands.
_ID_ROWS = 100_000
_SIZES = ("n", "trials", "exposure")


def warn_of(kind: str, names: Sequence[Any], roles: Roles, **figures: Any) -> None:
    with in_terms(Terms([f"column {name!r}" for name in names], roles.named)):
        Finding(kind, tuple(range(len(names))), figures).warn()


def size_columns(table: Any, roles: Roles) -> list[Any]:
    """Columns without a role whose names say that they hold sample sizes."""
    names = column_names(table) if roles.takes_sigma_as_known else []
    last_parts = ((name, name[-1] if isinstance(name, tuple) else name) for name in names)
    return [
        name
        for name, text in last_parts
        if _SIZE_NAME.fullmatch(str(text)) and name not in roles.columns and names.count(name) == 1
    ]


def doubt_table(roles: Roles, table: Any) -> None:
    """Warn of each sign in an eager table."""
    columns, numbers = read_columns(table, roles.columns), {}
    for role, name in ((role, name) for role, names in roles.names.items() for name in names):
        if role in LABELS:
            findings = _doubt_labels(role, columns[name])
        else:
            column = columns[name]
            numbers[name] = column.p_values()[0] if role == "p_value" else column.numbers()
            findings = _doubt_numbers(role, column, numbers[name], "n" in roles)
        for kind, figures in findings:
            warn_of(kind, [name], roles, **figures)
    for role, other in (("se", "sd"), ("sd", "se")):
        if (
            "n" in roles
            and role in roles
            and _NAMES[other].fullmatch(str(name := roles.names[role][0]))
        ):
            warn_of("name_of_spread", [name], roles, role=role, other=other)
    for entry in range(len(roles.errors)):
        _doubt_stated_error(roles, columns, entry)
    _doubt_ids(roles, columns)
    if roles.form in FAMILIES and ("n" in roles or roles.is_grouped):
        _doubt_counts(roles, columns)
    if not roles.is_grouped:
        _doubt_total(roles, table, numbers)


def doubt_errors(roles: Roles, table: Any, is_in_doubt: bool) -> None:
    """Standard errors that were taken as known, though they came from a few values."""
    x, sigma = roles.numbers(read_columns(table, roles.columns)).T[:2]
    rows = spaced_positions(len(x), min(len(x), SUMMARY_ROWS))
    named, others = size_columns(table, roles), set(column_names(table)) - {*roles.columns}
    for column in readable_columns(
        table, sorted(others, key=lambda n: (n not in named, str(n))), rows
    ):
        is_numeric = not (column.holds_labels or column.holds_times)
        if is_numeric and looks_like_sizes(column.numbers(), sigma[rows], column.name in named):
            return warn_of("unnamed_size", [column.name], roles, name=column.name)
    if not is_in_doubt and sigmas_look_noisy(x[rows], sigma[rows]):
        warn_of("noisy_sigmas", roles.columns[1:2], roles)


def _doubt_ids(roles: Roles, columns: Mapping[Any, Column]) -> None:
    fixes = {"adjust": "give it a text or categorical type"}
    if not roles.is_grouped:  # or the rows of one group would pass for a level
        fixes["covariates"] = "name it in groups="
    x = columns[roles.measured[0]].numbers()
    if roles.form in FAMILIES:
        x = x / np.where((size := roles.counts(columns)[1]) > 0, size, np.nan)
    rows = spaced_positions(len(x), min(len(x), _ID_ROWS)) if len(x) else slice(0)
    for role, name in ((r, name) for r in fixes for name in roles.names.get(r, ())):
        is_plain = not (columns[name].holds_labels or columns[name].holds_times)
        is_trend = roles.descriptions.count(name) > 1
        if (
            is_plain
            and not is_trend
            and numbers_act_as_labels(columns[name].numbers()[rows], x[rows])
        ):
            warn_of("numbers_as_ids", [name], roles, fix=fixes[role])


def _doubt_counts(roles: Roles, columns: Mapping[Any, Column]) -> None:
    """What the estimator cannot see once the counts are summed or rescaled."""
    count, size = roles.counts(columns)
    if figures := signs_of_suppression(count[size > 0]):
        warn_of("suppression", roles.measured, roles, **figures)
    if "n" in roles.names and 2 * np.sum(roles.read("n", columns) > 2 * size) > len(size):
        warn_of("large_sample", roles.names["n"], roles)


def _doubt_stated_error(roles: Roles, columns: Mapping[Any, Column], entry: int) -> None:
    (error, given, df), name = roles.stated(columns, entry), roles.measured[entry]
    for kind, line, figures in error.doubts(given, df):
        warn_of(kind, roles.error_names(entry) if line else [name], roles, **figures)
    if not (error.is_log or "interval" in roles) and _is_ratio(name, given[0]):
        warn_of("name_of_ratio", [name], roles)


Doubts = Iterator[tuple[str, dict[str, Any]]]


def _is_ratio(name: Any, values: Array) -> bool:
    """The name "HR" may also be home runs or a heart rate, which do not lie about 1."""
    lie_about_one = (values < 1).any() and (values > 1).any() and not (values <= 0).any()
    return bool(_RATIO_NAME.fullmatch(str(name)) and lie_about_one)


def _doubt_numbers(role: str, column: Column, values: Array, is_weighted: bool) -> Doubts:
    if role == "se" and check_name([None, column.name]):
        yield "name", {}
    if role in ("se", "variance") and _MARGIN_NAME.search(str(column.name)):
        yield "name_of_margin", {}
    if role == "estimate" and re.search("(?<!un)(shrunk|shrunken)$", str(column.name)):
        yield "name_of_shrunk", {}
    if role == "variance" and is_misnamed_variance(column.name):
        yield "name_of_variance", {}
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if (row := _row_with_thousands(values, role == "trials")) is not None:
        yield "thousands", {"row": row, "value": f"{values[row]:g}", "meant": 1000 * values[row]}
    elif role in FAMILIES and not is_weighted:
        is_fraction = np.abs(values - np.rint(values)) > _ROUNDING * np.minimum(np.abs(values), 1)
        if not (values > 1).any() and len(np.unique(values[is_fraction])) > _FEW_FRACTIONS:
            fix = "None is above 1. If they are rates, multiply them by the trials or exposure."
            column.reject(is_fraction, "no count", fix)
        if 2 * is_fraction.sum() > (values > 0).sum():
            yield "fractions", {}
    yield from _doubt_codes(values, role)


def _doubt_codes(values: Array, role: str) -> Doubts:
    sizes = np.abs(values) ** (1 / 2 if role == "variance" else 1)
    if (row := _row_with_code(sizes, role in ("se", "variance", "margin"))) is not None:
        yield "code", {"row": row, "value": f"{values[row]:.10g}"}


def _row_with_thousands(values: Array, should_be_whole: bool) -> int | None:
    """Where "1.200" was read as 1.2, no value reaches 1,000, and the whole ones are the largest."""
    sizes = np.abs(values)
    if sizes.max(initial=0) >= 1000 or not _are_whole(1000 * sizes).all():
        return None
    is_fraction = ~_are_whole(sizes)
    if not is_fraction.any() or sizes[is_fraction].min() < 1:
        return None
    whole = sizes[~is_fraction & (sizes > 0)]
    # Some numbers with three decimals are whole by chance, but not one in five.
    has_gap = 5 * len(whole) > is_fraction.sum() and (
        np.median(whole) > _THOUSANDS_GAP * np.median(sizes[is_fraction])
    )
    has_three_decimals = not _are_whole(100 * sizes).all()
    return (
        int(is_fraction.argmax()) if has_gap or (should_be_whole and has_three_decimals) else None
    )


def _are_whole(values: Array) -> Mask:
    return np.abs(values - np.rint(values)) < 1e-6


def _row_with_code(sizes: Array, may_be_margin: bool) -> int | None:
    """A number such as 9999 or -555555555, of which there may be several, far beyond the rest."""
    rest, row = sizes, None
    while len(rest) and (largest := rest.max()) > 0:
        scaled = largest * np.array(_MARGIN_FACTORS if may_be_margin else [1])
        if not any(
            _CODE.fullmatch(f"{each:.0f}")
            for each in scaled[np.isclose(scaled, np.rint(scaled), rtol=1e-9)]
        ):
            break
        rest, row = rest[rest < largest], int(np.argmax(sizes == largest))
    return row if row is not None and sizes[row] > _CODE_GAP * rest.max(initial=0) > 0 else None


def _doubt_labels(role: str, column: Column) -> Doubts:
    if not column.holds_labels:
        if role in ("covariates", "adjust", "time", "location") and not column.holds_times:
            yield from _doubt_codes(np.nan_to_num(column.numbers(), posinf=0, neginf=0), role)
        return
    labels, codes = column.coded
    texts = {label: code for code, label in enumerate(labels) if isinstance(label, str)}

    def about(text: str) -> dict[str, Any]:
        return {"value": text, "row": int(np.argmax(codes == texts[text]))}

    first_spellings: dict[str, str] = {}
    for text in sorted(texts, key=len):
        plain = " ".join(unicodedata.normalize("NFC", text).casefold().split())
        if (other := first_spellings.setdefault(plain, text)) != text:
            yield "spelling", about(text) | {"other": other}
            break
    if role == "by":
        for text in filter(_TOTAL.fullmatch, texts):
            if "total" in text.lower() or np.sum(codes == texts[text]) == 1:  # "All" may be a name
                yield "total", about(text)
    elif role == "covariates" and texts and not column.is_categorical:
        words = [text for text in texts if not text.strip().lstrip("+-").isdigit()]
        if 0 < len(words) < len(texts) / 2 and all(map(NO_NUMBER.fullmatch, words)):
            yield "numbers_as_labels", about(words[0])
        elif 2 * np.sum(np.bincount(codes) == 1) > max(len(codes), 2 * _LEAST_SUMMED_ROWS):
            yield "lone_labels", about(next(iter(texts)))


def _doubt_total(roles: Roles, table: Any, numbers: dict[Any, Array]) -> None:
    sizes = [name for role in _SIZES for name in roles.names.get(role, ())]
    name = (*sizes, *roles.measured)[0]
    values = np.nan_to_num(numbers[name], posinf=0, neginf=0)
    if len(values) < _LEAST_SUMMED_ROWS:
        return
    row = int(np.abs(values).argmax())
    is_sum = np.isclose(2 * values[row], values.sum(), rtol=1e-6, atol=0)
    if (
        is_sum
        and np.count_nonzero(values) >= _LEAST_SUMMED_ROWS
        and abs(values[row]) >= _LEAST_TOTAL
    ):
        return warn_of("total", [name], roles, row=row)
    # Totals stand first or last, and their label is in no other row.
    ends = np.array([0, 1, len(values) - 2, len(values) - 1])
    for column in readable_columns(table, column_names(table), ends):
        texts = column.texts() if column.present.dtype.kind in "OU" else []
        rows = [row for row, text in zip(ends, texts, strict=False) if _TOTAL.fullmatch(text)]
        if rows in ([ends[0]], [ends[-1]]):
            whole = read_columns(table, [column.name])[column.name].texts()
            if whole.count(whole[rows[0]]) == 1:
                return warn_of("total", [column.name], roles, row=int(rows[0]))
