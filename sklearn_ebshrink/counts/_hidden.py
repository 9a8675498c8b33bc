"""Counts that were withheld, of which only a range is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.data.rows import Rows
from .._core.data.table import InputTable
from .._core.findings import Finding
from .._core.utils.arrays import Array
from .._core.utils.parameters import check_number, checked_range
from .._stored import Stored
from ._conjugate import ConjugateMixture

# The time of a fit grows with the width of the range.
_WIDEST_RANGE = 1000
# Fewer missing counts, or a lesser share, may be mere gaps.
_LEAST_MISSING, _LEAST_MISSING_SHARE = 5, 0.02
# The shown counts start abruptly if there are this many in a first bin, which is this share of the
# least count wide, and the second bin has under this many times as many.
_LEAST_AT_EDGE, _EDGE_WIDTH, _LARGEST_RISE = 3, 0.25, 3
# The expected count of a hidden row is refined this many times, to start a fit from.
_FILLING_STEPS = 5
# A hidden count keeps this share of its information, so that a level with no other has a location.
LEAST_SEEN = 0.02


@dataclass(frozen=True)
class Hidden(Stored):
    """The range of a missing count, ends included.

    In training rows, such a count has a stand-in in `observed`, and a one in `is_hidden`.
    """

    low: float
    high: float

    @staticmethod
    def of(suppressed: Any) -> Hidden:
        is_pair = isinstance(suppressed, tuple | list) and len(suppressed) == 2
        low, high = suppressed if is_pair else checked_range("suppressed", suppressed)
        check_number("The start of suppressed", low := low or 0, at_least=0)
        check_number("The end of suppressed", high, at_least=low, at_most=low + _WIDEST_RANGE)
        if low % 1 or high % 1:
            raise ValueError(f"suppressed must hold two whole numbers; got {suppressed!r}.")
        return Hidden(float(low), float(high))

    def pooled_rate(self, count: Array, size: Array) -> float:
        """Roughly, from counts that are NaN where they are hidden."""
        rate, size = np.inf, size + np.finfo(float).tiny
        for _ in range(_FILLING_STEPS):
            rate = float(self.filled(count, size, rate).sum() / (size.sum() or 1))
        return rate

    def filled(self, count: Array, size: Array, rate: float) -> Array:
        return np.where(np.isnan(count), np.clip(rate * size, self.low, self.high), count)

    def terms(self, prior: ConjugateMixture, size: Array) -> tuple[Array, Array, Array]:
        """Under each component: the range's log probability, and the count's mean and variance."""
        logs = prior.log_likelihoods(np.full(len(size), self.low), size)
        share, mean, variance = np.ones(logs.shape), np.full(logs.shape, float(self.low)), 0 * logs
        for count in np.arange(self.low, self.high):
            # The next count's probability, as a share of all so far. Nothing can overflow so.
            share *= prior.next_count_ratio(count, size)
            logs += np.log1p(share)
            share /= 1 + share
            gap = count + 1 - mean
            mean += share * gap
            variance = (1 - share) * (variance + share * gap**2)
        return logs, mean, variance

    def posterior(self, prior: ConjugateMixture, size: Array) -> tuple[Array, ConjugateMixture]:
        """The logs of `terms`, and for each component one with its posterior's two moments."""
        logs, count, variance = self.terms(prior, size)
        # A posterior's mean is linear in the count, and its variance at most quadratic.
        (low, low_variance), (high, high_variance) = (
            prior.given(count + side * np.sqrt(variance), size).moments() for side in (-1, 1)
        )
        means = prior.given(count, size).component_means()
        variances = (low_variance + high_variance) / 2 + (high - low) ** 2 / 4
        return logs, prior.with_moments(prior.weights, means, variances)


def count_terms(
    prior: ConjugateMixture, rows: Rows, hidden: Hidden | None
) -> tuple[Array, Any, Any]:
    """`Hidden.terms` for training rows, in which a count that is shown is certain."""
    count, size = rows.counts
    logs = prior.log_likelihoods(count, size)
    if hidden is None:
        return logs, count, 0.0
    is_hidden = rows.is_hidden == 1
    result = np.array(np.broadcast_arrays(logs, count, 0.0))
    result[..., is_hidden] = hidden.terms(prior.of_rows(is_hidden), size[is_hidden])
    return result[0], result[1], result[2]


def check_range(table: InputTable, hidden: Hidden | None) -> None:
    """Warn if the table contradicts the range that was stated, or seems to need one."""
    count, size = table.values[:, :2].T
    if hidden is None:
        if figures := signs_of_suppression(count[size > 0]):
            Finding("suppression", (0,), figures).warn(table.owner, table.names)
    elif (shown := (count >= hidden.low) & (count <= hidden.high) & (size > 0)).any():
        figures = {"row": int(shown.argmax()), "value": count[shown.argmax()]}
        Finding("shown_in_range", (0,), figures).warn(table.owner, table.names)


def signs_of_suppression(count: Array) -> dict[str, Any]:
    """The figures of that finding, if many counts are missing and the others start abruptly."""
    n_missing, positive = np.sum(np.isnan(count)), count[count > 0]
    if n_missing < max(_LEAST_MISSING, _LEAST_MISSING_SHARE * len(count)) or not len(positive):
        return {}
    least = np.ceil(positive.min())
    edges = least - 0.5 + max(_EDGE_WIDTH * least, 2) * np.arange(3)
    first, second = np.histogram(positive, edges)[0]
    if least <= 1 or first < max(_LEAST_AT_EDGE, second / _LARGEST_RISE):
        return {}
    return {"missing": n_missing, "least": least, "low": int((count == 0).any()), "high": least - 1}
