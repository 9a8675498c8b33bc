"""Standard errors from what tables state in their place: limits, margins and p-values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._stored import Stored
from ..data.sampling import SUMMARY_ROWS, even_quantiles, spaced_positions
from ..utils.arrays import Array, Mask
from .p_values import EXACT, OVER, UNDER, PValueLimits

# Numbers with more significant digits count as unrounded. Single precision keeps this many, and
# holds them to this share.
_MAX_DIGITS, _SINGLE_PRECISION = 5, 2e-7
# A standard error that rounding leaves open by more than this factor is not used as it is.
_LARGEST_RANGE = 4.0
# A statistic may fall this share short of its threshold: a p-value of 0.054 prints as 0.05.
_TEST_SLACK = 0.02
# Floats lose their digits soon after this.
_TINY = 1e-300
# An estimate that is rounded apart from its limits may lie this share of their width outside.
_LIMIT_SLACK = 0.1
NO_RATIO = "no ratio", 'If it holds logs already, leave out scale="log".'


def critical_value(p_value: Any, df: Any = None) -> Any:
    """The size of a normal or t statistic that has this two-sided p-value."""
    if df is None:
        return 0 - ndtri(p_value / 2)
    distinct, position = np.unique(df, return_inverse=True)
    if np.ndim(p_value) == 0:  # the t quantile is slow, and degrees of freedom repeat
        return np.abs(stdtrit(distinct, p_value / 2))[position].reshape(np.shape(df))
    return np.abs(stdtrit(df, p_value / 2))


@dataclass(frozen=True)
class Rounding(Stored):
    """A column's last decimal place and its significant digits. Either may be what was fixed."""

    step: float = 0.0
    digits: float = np.inf

    @staticmethod
    def of(values: Array) -> Rounding:
        sizes = np.unique(np.abs(values[np.isfinite(values) & (np.abs(values) > _TINY)]))
        if not len(sizes):
            return Rounding()
        first = _first_place(sizes)
        scaled = sizes / first * 10.0 ** np.arange(_MAX_DIGITS)[:, np.newaxis]
        is_whole = np.abs(scaled - np.rint(scaled)) <= _SINGLE_PRECISION * scaled
        digits = np.where(is_whole.any(axis=0), 1 + is_whole.argmax(axis=0), np.inf)
        # Large numbers have many digits, though their decimals are as few as the others'.
        step = float(np.min(first * 10 ** (1 - digits), where=digits < np.inf, initial=1))
        steps = sizes[digits == np.inf] / step
        is_fixed = np.allclose(steps, np.rint(steps), rtol=_SINGLE_PRECISION, atol=0)
        return Rounding(step * is_fixed, float(digits.max()))

    def range(self, values: Array) -> Array:
        """The least and the greatest number that each value may stand for."""
        sizes = np.nan_to_num(np.abs(values), posinf=0)
        error = np.maximum(self.step, _first_place(sizes) * 10 ** (1 - self.digits)) / 2
        return np.array([values - error, values + error])


def _first_place(sizes: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 10 ** np.floor(np.log10(sizes * (1 + _SINGLE_PRECISION)))


@dataclass(frozen=True, eq=False)
class StatedError(Stored):
    """Turns an estimate, and the columns that state its precision, into `x` and sigma.

    Where rounding leaves sigma wide open, it is the middle one among the table's sigmas that
    the row allows.
    """

    kind: str  # "se", "variance", "margin", "interval" or "p_value"
    level: float
    is_log: bool
    roundings: tuple[Rounding, ...]
    least_p_value: float  # one of zero is under this
    limits: PValueLimits
    sigmas: Array | None = None  # quantiles of those that are known well

    @staticmethod
    def of(
        kind: str, level: float, is_log: bool, columns: Array, df: Any, *, for_fit: bool = False
    ) -> StatedError:
        """`columns` has a line for the estimates, and then one for each stated column.

        P-values are followed by a line of the sides that :func:`split_signs` gives. Numbers that
        give no row a standard error are refused only `for_fit`, since a few new rows may be such.
        """
        least = float(np.min(columns[1], where=columns[1] > 0, initial=1))
        limits = PValueLimits.of(*columns[1:]) if kind == "p_value" else PValueLimits()
        if (n_rows := columns.shape[1]) > SUMMARY_ROWS:
            rows = spaced_positions(n_rows, SUMMARY_ROWS)
            columns, df = columns[:, rows], None if df is None else df[rows]
        roundings = tuple(map(Rounding.of, columns[:2] if kind == "p_value" else columns))
        stated = StatedError(kind, level, is_log, roundings, least, limits)
        sigma, least_sigma, most_sigma, is_open = stated._sigmas(columns, df)
        # A p-value between two limits is no exact one, but it tells the size of sigma.
        is_known = ~is_open | ((sigma > 0) & (most_sigma <= _LARGEST_RANGE * least_sigma))
        known = sigma[is_known & np.isfinite(sigma)]
        has_limits = kind == "p_value" and (is_open if for_fit else columns[2] != EXACT).any()
        if has_limits and not len(known):
            raise ValueError(
                'No row gets a standard error: the p-values are only limits, such as "<0.05" or '
                "0.05 for every significant row, or they or the estimates are rounded too far. "
                "Exact p-values, confidence limits or standard errors are needed."
            )
        return replace(stated, sigmas=even_quantiles(known) if len(known) else None)

    def __call__(self, columns: Array, df: Any) -> tuple[Array, Array]:
        sigma, least, most, is_open = self._sigmas(columns, df)
        if is_open.any():
            ends = least[is_open], most[is_open]
            if self.sigmas is None:
                sigma[is_open] = ends[1]
            else:
                places = np.arange(len(self.sigmas))
                middle = np.mean([np.interp(end, self.sigmas, places) for end in ends], axis=0)
                sigma[is_open] = np.interp(middle, places, self.sigmas).clip(*ends)
        return self._scaled(columns[0]), sigma

    def _symmetric_scale(self, columns: Array) -> str | None:
        """Either "log" or "plain", if the limits are symmetric on that scale and not the other."""
        x, lower, upper = columns[:, (columns > 0).all(axis=0) & (columns < np.inf).all(axis=0)]
        plain, geometric = (lower + upper) / 2, np.sqrt(lower * upper)
        # Only rows in which the two middles differ by more than rounding can tell.
        tells = plain - geometric > np.maximum(np.ptp(self.roundings[0].range(x), axis=0), 1e-6 * x)
        # Limits for shares are symmetric on the log scale too, if the shares are small.
        are_no_ratios = (columns[0] <= 0).any() or (columns[1] < 0).any() or (upper <= 1).all()
        if not tells.any() or (are_no_ratios and not self.is_log):
            return None
        position = np.quantile((x - geometric)[tells] / (plain - geometric)[tells], [0.25, 0.75])
        is_near = [np.abs(position - middle).max() < 1 / 3 for middle in (0, 1)]
        return "log" if is_near[0] else "plain" if is_near[1] else None

    def doubts(self, columns: Array, df: Any) -> Iterator[tuple[str, int, dict[str, int]]]:
        """Each finding's kind, the line at fault, and its figures."""
        scale = self._symmetric_scale(columns) if self.kind == "interval" else None
        if scale == ("plain" if self.is_log else "log"):
            yield f"{scale}_limits", 0, {}
        if (is_open := self._sigmas(columns, df)[-1]).any():
            yield "open_errors", 1, {"affected": int(is_open.sum()), "row": int(is_open.argmax())}

    def open_share(self, columns: Array, df: Any) -> float:
        """That of the rows whose sigma is a guess, and so follows `x`."""
        return float(np.sum(self._sigmas(columns, df)[-1]) / max(columns.shape[1], 1))

    def could_pass(self, p_value: float, columns: Array, df: Any) -> Mask:
        """Whether each row may have a p-value under this one. A missing row may."""
        if self.kind == "p_value":
            statistic = critical_value(self._p_value_range(*columns[1:])[1], df)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                statistic = self._sizes(columns[0])[1] / self._errors(columns, df)[1]
        return ~(statistic < (1 - _TEST_SLACK) * critical_value(p_value, df))

    def _sigmas(self, columns: Array, df: Any) -> tuple[Array, Array, Array, Mask]:
        """Sigma, the least and the most that rounding allows, and whether that is too wide."""
        if self.kind in ("se", "variance"):
            sigma = np.sqrt(columns[1]) if self.kind == "variance" else columns[1]
            return sigma, sigma, sigma, np.zeros(len(sigma), dtype=bool)
        sigma, least, most = self._errors(columns, df)
        if self.kind == "p_value":
            is_open = (most > _LARGEST_RANGE * least) | (sigma == 0) | (most == np.inf)
            is_open |= self.limits.sides(*columns[1:]) != EXACT
        else:  # no width, in a table that is rounded
            is_open = (sigma == 0) & (most > 0)
        return sigma, least, most, is_open & ~np.isnan(columns).any(axis=0)

    def _errors(self, columns: Array, df: Any) -> Array:
        """Sigma, and the least and the most that rounding allows."""
        x, *stated = columns
        if self.kind == "p_value":
            return self._from_p_values(x, self._p_value_range(*stated), df)
        # Each has three lines too: as it is given, and the least and the most that it may be.
        first, *rest = (
            np.array([each, *rounding.range(each)])
            for each, rounding in zip(stated, self.roundings[1:], strict=True)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            width = self._half_width(x, first, *rest) if rest else first.clip(0)
        if self.kind in ("se", "variance"):
            return np.sqrt(width) if self.kind == "variance" else width
        return width / critical_value(1 - self.level, df)

    def _p_value_range(self, p_values: Array, written_sides: Array) -> Array:
        """Return the p-values, and the least and the most that their rounding or limit allows."""
        sides = self.limits.sides(p_values, written_sides)
        least, most = self.roundings[1].range(p_values)
        least = np.where(sides == UNDER, self.limits.next_lower(p_values), least)
        most = np.select([sides == OVER, most == 0], [1.0, self.least_p_value], most)
        middle = np.where(sides == EXACT, p_values, np.sqrt(least.clip(0) * most))
        return np.array([middle, least, most.clip(_TINY)]).clip(0, 1)

    def _from_p_values(self, x: Array, p_values: Array, df: Any) -> Array:
        sizes = np.array([np.abs(self._scaled(x)), *self._sizes(x)])
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = sizes / critical_value(p_values, df)
        errors[2, sizes[2] == 0] = np.inf  # an estimate of exactly zero tells no scale
        unknown = np.array([[np.inf], [0], [np.inf]])
        return np.where((sizes == 0) & (p_values >= 1), unknown, errors)

    def _half_width(self, x: Array, lower: Array, upper: Array) -> Array:
        # The least width has the greatest lower limit.
        x, lower, upper = self._scaled(x), self._scaled(lower[[0, 2, 1]]), self._scaled(upper)
        # A limit that is rounded to zero or infinity leaves the other one.
        one_side = np.minimum(x - lower, upper - x)
        return np.where(upper - lower < np.inf, (upper - lower) / 2, one_side).clip(0)

    def _sizes(self, estimates: Array) -> Array:
        """The least and the greatest distance from no effect."""
        low, high = self._scaled(self.roundings[0].range(estimates))
        return np.abs([np.clip(0, low, high), np.maximum(-low, high)])

    def _scaled(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(values.clip(0)) if self.is_log else values


def contradictions(kind: str, is_log: bool, columns: Array) -> Iterator[tuple[int, Mask, str, str]]:
    """For each check: the line that it blames, the rows that fail, what they are, and the fix."""
    yield 0, np.isinf(columns[0]), "infinite", "Mark missing values with NaN or null."
    if is_log:
        yield 0, columns[0] <= 0, *NO_RATIO
    if kind != "interval":
        yield 1, columns[1] < 0, "negative", f"Is it the right column for {kind}=?"
    if kind == "p_value":
        yield 1, columns[1] > 1, "no p-value", "If it is minus the log of one, convert it back."
    if kind == "interval":
        x, lower, upper = columns
        yield 1, is_log & (lower < 0), *NO_RATIO  # zero may come from rounding
        yield 1, lower > upper, "above its upper limit", "Are the two limits swapped?"
        with np.errstate(invalid="ignore"):
            is_outside = np.maximum(lower - x, x - upper) > _LIMIT_SLACK * (upper - lower)
        fix = "Are the limits on another scale, such as those of its log?"
        yield 0, is_outside & (lower < upper), "outside its own limits", fix
