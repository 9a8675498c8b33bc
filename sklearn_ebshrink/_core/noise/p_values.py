"""P-values that a table gives only as a limit: as "<0.001", or as a pile of rows at 0.001."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import binom

from ..._stored import Stored
from ..data.labels import parses
from ..utils.arrays import Array

_SIGN = re.compile(r"\s*(?:p\s*)?(?:(?P<under><=?|≤)|(?P<over>>=?|≥)|=)\s*", re.IGNORECASE)
UNDER, EXACT, OVER = -1.0, 0.0, 1.0
# A pile has at least this many rows, and this many times as many as any p-value near it.
_LEAST_PILE, _PILE_RATIO = 4, 2
# It also exceeds that by this many standard deviations of a count.
_PILE_MARGIN = 3.0
# A limit is no step if so few rows under it would occur in under this share of tables.
_FALSE_ALARMS = 0.01
# P-values are near each other within this factor.
_NEAR = 2.0
# Rounding alone gives the first step above zero at most this many times the rows of the second.
_FIRST_STEP_RATIO = 2.5


def split_signs(values: np.ndarray) -> tuple[np.ndarray, Array]:
    """Take a leading "<" or ">" off each text. Also return `UNDER`, `OVER` or `EXACT` for each."""
    sides = np.full(len(values), EXACT)
    if values.dtype.kind not in "OUT":
        return values, sides
    bare = values.astype(object)
    for index, value in enumerate(bare):
        if isinstance(value, str) and (sign := _SIGN.match(value)):
            bare[index] = value[sign.end() :] if parses(value[sign.end() :]) else value
            sides[index] = UNDER if sign["under"] else OVER if sign["over"] else EXACT
    return bare, sides


@dataclass(frozen=True)
class PValueLimits(Stored):
    """The limits that a table uses."""

    piles: tuple[float, ...] = ()  # those that are given as plain numbers
    # Those that every row under them was given, as with stars. Other rows are then over them.
    steps: tuple[float, ...] = ()

    @staticmethod
    def of(p_values: Array, sides: Array) -> PValueLimits:
        limits = PValueLimits(tuple(_piles(p_values[(sides == EXACT) & ~np.isnan(p_values)])))
        under = p_values[(limits.sides(p_values, sides) == UNDER) & ~np.isnan(p_values)]
        return replace(limits, steps=tuple(_steps(under)))

    def sides(self, p_values: Array, written_sides: Array) -> Array:
        """Return the side of its number on which each p-value lies, with the piles as `UNDER`."""
        is_piled = (written_sides == EXACT) & np.isin(p_values, self.piles)
        return np.where(is_piled, UNDER, written_sides)

    def next_lower(self, p_values: Array) -> Array:
        """Return the greatest step under each p-value, or zero."""
        limits = np.unique([0.0, *self.steps])
        return limits[np.maximum(limits.searchsorted(p_values) - 1, 0)]


def _steps(limits: Array) -> list[float]:
    """Return those of the rows' limits that have as many rows under them as a step must.

    Of the p-values under 0.05, a fifth lie under 0.01 if there are no effects, and otherwise more.
    Far fewer show that only some rows were given the lower limit, as in a table from many sources.
    """
    values, counts = np.unique(limits[limits > 0], return_counts=True)
    n_under = np.cumsum(counts)
    chance = binom.cdf(n_under[:-1], n_under[1:], values[:-1] / values[1:])
    return values[:-1][chance > _FALSE_ALARMS].tolist()


def _piles(p_values: Array) -> list[float]:
    """Return the values that far more rows have than rounding explains.

    Only the least value and the customary thresholds are considered, since exact tests on small
    counts repeat other p-values too.
    """
    values, counts = np.unique(p_values[p_values > 0], return_counts=True)
    if len(values) < 2:
        return []
    is_candidate = _is_customary(values) | (values == values[0])
    n_zeros, piles = np.count_nonzero(p_values == 0), []
    for index in np.flatnonzero(is_candidate & (counts >= _LEAST_PILE) & (values < 1 / _NEAR)):
        value = values[index]
        is_near = ~is_candidate & (values >= value / _NEAR) & (values <= value * _NEAR)
        usual = counts[is_near].max(initial=0)
        if index == 0:
            usual = max(usual, min(n_zeros, _FIRST_STEP_RATIO * usual))
        if counts[index] >= _PILE_RATIO * usual + _PILE_MARGIN * np.sqrt(usual):
            piles.append(float(value))
    return piles


def _is_customary(p_values: Array) -> np.ndarray:
    """Whether each is one or five times a power of ten, as 0.05, 0.01 and 5e-8 are."""
    logs = np.log10([p_values, 2 * p_values])
    is_one, is_five = np.isclose(logs, np.rint(logs), rtol=0, atol=1e-6)
    return is_one | is_five
