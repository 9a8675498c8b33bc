"""What users ask of a posterior, exactly and in a form that can be interpolated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..mixtures.row_mixtures import RowMixtures
from ..utils.arrays import Array

# The errors allowed at a grid's checks: in standard deviations, and in a probability. They are a
# fifth of what the manual promises. Small probabilities may also be off by only the last share.
_LOCATION_ERROR, _PROBABILITY_ERROR, _RELATIVE_ERROR = 2e-3, 2e-4, 0.01


class Posterior(Protocol):
    """The summaries of many rows' posteriors."""

    def variance(self) -> Array: ...

    def interval(self, coverage: float) -> Array: ...

    def exceedance(self, value: float) -> Array: ...

    def shortfall(self, value: float) -> Array: ...

    def false_sign_rate(self) -> Array: ...

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array: ...


@dataclass(frozen=True)
class Smooth:
    """A summary as `n_values` smooth ones. `values` gives them and then their tolerances."""

    n_values: int
    values: Callable[[RowMixtures], Array]
    restore: Callable[[Array], Array]


def smooth_std() -> Smooth:
    def values(posterior: RowMixtures) -> Array:
        return np.outer(np.sqrt(posterior.variance()), [1, _LOCATION_ERROR])

    return Smooth(1, values, lambda table: np.abs(table[:, 0]))


def smooth_interval(coverage: float) -> Smooth:
    def values(posterior: RowMixtures) -> Array:
        ends = posterior.interval(coverage)
        unit = np.minimum(np.sqrt(posterior.variance()), ends[:, 1] - ends[:, 0])
        return np.hstack([ends, np.outer(unit, [_LOCATION_ERROR] * 2)])

    return Smooth(2, values, lambda table: np.maximum.accumulate(table, axis=1))


def smooth_probability(*probabilities: Callable[[RowMixtures], Array]) -> Smooth:
    """The least of some probabilities. It has a kink where they cross, so each is kept apart."""

    def values(posterior: RowMixtures) -> Array:
        table = np.column_stack([probability(posterior) for probability in probabilities])
        table = np.maximum(table, np.finfo(float).smallest_normal)
        return np.hstack([np.log(table), np.minimum(_PROBABILITY_ERROR / table, _RELATIVE_ERROR)])

    return Smooth(len(probabilities), values, lambda logs: np.exp(logs.min(axis=1).clip(max=0)))
