"""The group-linear rule on given bins, and two ways to choose the bins."""

from __future__ import annotations

import numpy as np

from .._core.data.levels import EQUAL_SIGMAS
from .._core.utils.arrays import Array
from ._steps import SigmaGroups, StepRule, run_starts

# The search over bins is quadratic in the places where it may cut.
_MAX_CUT_POINTS = 600
# A smaller bin has no degrees of freedom to spare for shrinking.
_LEAST_SHRUNK_ROWS = 4


def log_bin_rule(groups: SigmaGroups, n_bins: int) -> StepRule:
    """Equal bins in log variance. An empty bin is shared between its neighbours."""
    position = np.log(groups.largest / groups.smallest[0])
    # The offset keeps a sigma that lies on an edge in the same bin in any units.
    labels = np.floor(position / max(position[-1], EQUAL_SIGMAS) * n_bins - EQUAL_SIGMAS).clip(0)
    return _rule(groups.merge(run_starts(labels)))


def dynamic_rule(groups: SigmaGroups, min_rows: int) -> StepRule:
    """The bins of at least `min_rows` rows that have the least total SURE."""
    if len(groups) > _MAX_CUT_POINTS:
        rank = np.cumsum(groups.count) - groups.count
        groups = groups.merge(run_starts(rank * _MAX_CUT_POINTS // groups.count.sum()))
    risk = _risks_of_runs(groups, min_rows)
    # Dynamic programming: the least risk of the first groups, and where their last bin starts.
    best, start = np.zeros(len(groups) + 1), np.zeros(len(groups) + 1, dtype=np.intp)
    for end in range(1, len(groups) + 1):
        totals = best[:end] + risk[end, :end]
        start[end] = totals.argmin()
        best[end] = totals[start[end]]
    starts = [start[-1]]
    while starts[-1] > 0:
        starts.append(start[starts[-1]])
    return _rule(groups.merge(np.array(starts[::-1])))


def _factors(count: Array, squares: Array, variance: Array, largest: Array) -> Array:
    """Lemma 1 of Weinstein et al., with the constant that is best among the minimax ones."""
    freedom = np.maximum(count, 2) - 1
    allowed = np.maximum(freedom * variance - 2 * largest**2, 0)
    # Three equal sigmas allow exactly nothing, whatever rounding says.
    allowed[count < _LEAST_SHRUNK_ROWS] = 0
    return np.divide(allowed, squares, out=1.0 * (allowed > 0), where=squares > allowed)


def _rule(bins: SigmaGroups) -> StepRule:
    factors = _factors(bins.count, bins.squares, bins.variance, bins.largest)
    return StepRule(bins.edges(), bins.mean, factors)


def _risks_of_runs(groups: SigmaGroups, min_rows: int) -> Array:
    """SURE, less that of raw `x`, of one bin from group `start` to before `end`: [end, start]."""
    rows_before = np.append(0, np.cumsum(groups.count))
    end, start = np.nonzero(rows_before[:, None] - rows_before >= min_rows)

    def total(values: Array) -> Array:
        prefix = np.append(0, np.cumsum(values))
        return prefix[end] - prefix[start]

    first, second, v = groups.count * groups.mean, groups.squares_about(0), groups.variance
    count, noise = total(groups.count), total(v * groups.count)
    mean = total(first) / count
    squares = np.maximum(total(second) - count * mean**2, 0)
    weighted_squares = total(v * second) - 2 * mean * total(v * first) + mean**2 * noise
    noise = np.maximum(noise, count * v[start])  # against cancellation in the prefix sums
    factor = _factors(count, squares, noise / count, groups.largest[end - 1])
    # The factor itself falls as the squares grow, unless it is capped at one.
    adaptation = np.divide(
        weighted_squares, squares, out=np.zeros(len(end)), where=(factor < 1) & (squares > 0)
    )
    risk = np.full((len(rows_before),) * 2, np.inf)
    risk[end, start] = factor * (factor * squares - 2 * (1 - 1 / count) * noise + 4 * adaptation)
    return risk
