"""Where a nonparametric prior may put its mass."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.rows import Rows
from ..utils.arrays import Array
from ..utils.parameters import candidates

# Between these even quantiles lies under 1% of the rows.
_EVEN_QUANTILES = 120
# Further quantiles, half an octave apart, go into each tail from the share 2**-4 outward.
_FIRST_TAIL_OCTAVE, _TAIL_OCTAVE_STEP = 4, 0.5
# The share of rows that count as the most precise.
_PRECISE_SHARE = 0.02
# With this margin, centres that are exactly two steps apart stay atoms despite rounding.
ATOM_MARGIN = 1.01
# From nearly normal down to no smoothing.
_SMOOTHING = (0.85, 0.6, 0.4, 0.2, 0.1, 0.05, 0.0)


def weighted_quantiles(values: Array, weights: Array, levels: Array | float) -> Any:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return np.interp(levels, (cumulative - weights[order] / 2) / cumulative[-1], values[order])


def small_sigma(rows: Rows) -> float:
    """The noise of the most precise rows, which limits the detail that a prior can show."""
    return float(weighted_quantiles(rows.sigma, rows.weights, _PRECISE_SHARE))


def finest_detail(rows: Rows) -> float:
    """Components closer than a quarter of the least noise cannot be told apart."""
    return small_sigma(rows) / 4


def component_grid(rows: Rows, detail: float, width: float) -> tuple[Array, Array]:
    """The centres and standard deviations of components that are at least `width` wide.

    They lie no closer than `detail`. Where they lie further apart, they widen to cover the gaps.
    """
    centers = _quantile_grid(rows, max(detail, width / 2))
    if len(centers) == 1:
        return centers, np.full(1, width, dtype=float)
    gaps = np.diff(centers)
    nearest = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
    # A component reaches halfway to its nearest neighbour, less what the noise blurs anyway.
    gap_variance = (nearest / 2) ** 2 - ATOM_MARGIN * detail**2
    return centers, np.sqrt(np.maximum(gap_variance, width**2))


def smoothing_candidates(smoothing: Any) -> Any:
    return candidates("smoothing", smoothing, lambda: _SMOOTHING, at_least=0)


def _quantile_grid(rows: Rows, step: float) -> Array:
    """Quantiles of `x`, out to its extremes, rounded to multiples of `step`.

    The number of points is bounded, and an outlier costs the other rows none of them.
    """
    last_octave = np.log2(4 * rows.weights.sum())  # a quarter of a row: the extreme itself
    tail = 2 ** -np.arange(_FIRST_TAIL_OCTAVE, last_octave, _TAIL_OCTAVE_STEP)
    levels = np.concatenate([np.linspace(0, 1, _EVEN_QUANTILES + 1), tail, 1 - tail])
    return step * np.unique(np.rint(weighted_quantiles(rows.x, rows.weights, levels) / step))
