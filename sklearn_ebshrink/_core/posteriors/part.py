"""Summaries of the rows that one rule serves, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Protocol, Self, cast

import numpy as np

from ..data.rows import Rows
from ..mixtures.row_mixtures import RowMixtures, lfsr_from
from ..utils.arrays import BLOCK_ENTRIES, Array, Mask, slices
from ..utils.parallel import in_threads, map_blocks, own_threads
from .summary_grid import SummaryGrid

# The errors allowed at a grid's checks: of a mean in sigmas, of a quantile in standard deviations,
# and of a probability. They are a fifth of what the manual promises. Small probabilities may also
# be off by only the last share.
MEAN_ERROR, _LOCATION_ERROR, _PROBABILITY_ERROR, _RELATIVE_ERROR = 1e-4, 2e-3, 2e-4, 0.01
_LEAST_PROBABILITY = np.finfo(float).smallest_normal
_LEAST_LOG = np.log(_LEAST_PROBABILITY) + 1


class Distribution(Protocol):
    """The posteriors of a block of rows. Every summary follows from these five methods."""

    def mean(self) -> Array: ...

    def variance(self) -> Array: ...

    def quantile(self, level: float) -> Array: ...

    def tails(self, value: Array | float) -> Array:
        """The probabilities of less than `value`, of exactly it, and of more, along a last axis."""

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array: ...


class PosteriorRule(Protocol):
    @property
    def n_components(self) -> int:
        """About how many numbers a row's posterior has, which sets the size of a block."""

    def distribution(self, rows: Any) -> Any:
        """A `Distribution`. Rows of normal means have a positive sigma, which may be infinite."""


class ExactRule:
    """For rows whose sigma is zero."""

    n_components = 1

    def distribution(self, rows: Rows) -> RowMixtures:
        return RowMixtures.normal(rows.x, rows.sigma)


class Summaries(NamedTuple):
    """Each has a last axis, which is empty if it was not asked for."""

    mean: Array
    std: Array
    quantiles: Array
    tails: Array


@dataclass(frozen=True)
class Request:
    """What one pass over the rows should give. Their posteriors take longer than most summaries."""

    mean: bool = False
    std: bool = False
    levels: tuple[float, ...] = ()  # in rising order
    threshold: float | None = None  # of the tails. Beside levels, it can only be zero.

    @property
    def widths(self) -> list[int]:
        return [self.mean, self.std, len(self.levels), 3 * (self.threshold is not None)]

    def split(self, values: np.ndarray) -> Summaries:
        return Summaries(*np.split(values, np.cumsum(self.widths)[:-1], axis=-1))

    def exact(self, posterior: Distribution) -> Array:
        values = [posterior.mean()] if self.mean else []
        values += [np.sqrt(posterior.variance())] if self.std else []
        values += map(posterior.quantile, self.levels)
        if self.threshold is not None:
            values += list(np.moveaxis(posterior.tails(self.threshold), -1, 0))
        return np.stack(values, axis=-1)

    def smooth(self, posterior: Distribution) -> Array:
        """The same with the logs of the tails, which a grid can follow."""
        tails = self.split(values := self.exact(posterior)).tails
        tails[:] = np.log(np.maximum(tails, _LEAST_PROBABILITY))
        return values

    def tolerance(self, posterior: Distribution, rows: Rows, smooth: Array) -> Array:
        (_, _, quantiles, logs), errors = self.split(smooth), self.split(np.empty(smooth.shape))
        std = np.sqrt(posterior.variance())[:, np.newaxis]
        span = np.ptp(quantiles, axis=1, keepdims=True) if len(self.levels) > 1 else np.inf
        errors.mean[:], errors.std[:] = MEAN_ERROR * rows.sigma[:, None], _LOCATION_ERROR * std
        errors.quantiles[:] = _LOCATION_ERROR * np.minimum(std, span)
        errors.tails[:] = np.minimum(_PROBABILITY_ERROR * np.exp(-logs / 2) ** 2, _RELATIVE_ERROR)
        return np.hstack(errors)


@dataclass(frozen=True, eq=False)
class Part:
    """Rows and their rule. Each method gives a line for each row, with values on a last axis."""

    rule: PosteriorRule
    rows: Any
    grid: SummaryGrid | None = None
    n_jobs: int | None = None
    entries: tuple[int, ...] = ()  # the shape of one row's true value

    def __getitem__(self, index: Any) -> Self:
        return replace(self, rows=self.rows[index])

    def mean(self) -> Array:
        return self.summarize(Request(mean=True))

    def summarize(self, request: Request) -> Array:
        width = sum(request.widths)
        if not self._is_interpolated:
            return self._exactly(lambda p, _: request.exact(p), self.rows, width)
        whole = replace(request, threshold=0.0) if request.levels else request
        values = self._interpolated(
            whole.smooth, sum(whole.widths), whole.tolerance, partial(self._only, whole)
        )
        in_threads(lambda block: _finish(whole, values[block]), slices(len(values)))
        return values[:, :width]

    def tails(self, values: Array) -> Array:
        """At a value for each row."""

        def tails(block: range) -> Array:
            rows = slice(block.start, block.stop)
            return self.rule.distribution(self.rows[rows]).tails(values[rows])

        size = self._block_size(3)
        return map_blocks(tails, range(len(values)), (*self.entries, 3), self.n_jobs, size)

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        # One stream of random numbers is reproducible only if the blocks run in order.
        with own_threads(1):
            return self._exactly(lambda p, _: p.sample(n_samples, random), self.rows, n_samples)

    @property
    def _is_interpolated(self) -> bool:
        return self.grid is not None and self.grid.pays(self.rule.n_components)

    def _interpolated(
        self,
        summary: Callable[[Distribution], Array],
        width: int,
        tolerance: Callable[[Distribution, Rows, Array], Array],
        only: Callable[[Rows, Mask], Array] | None = None,
    ) -> Array:
        def with_tolerance(posterior: Distribution, rows: Rows) -> Array:
            values = summary(posterior)
            return np.hstack(np.broadcast_arrays(values, tolerance(posterior, rows, values)))

        return cast(SummaryGrid, self.grid).interpolate(
            lambda rows: self._exactly(lambda p, _: summary(p), rows, width),
            lambda nodes: np.hsplit(self._exactly(with_tolerance, nodes, 2 * width), 2),
            self.rows,
            width,
            only,
        )

    def _only(self, request: Request, rows: Rows, wanted: Mask) -> Array:
        """Quantiles take the longest, and near an atom a grid mostly lacks only one of them."""
        is_kept = request.split(kept := np.ones_like(wanted)).quantiles
        is_kept[:] = request.split(wanted).quantiles
        fewer = replace(request, levels=tuple(compress(request.levels, is_kept)))
        values = self._exactly(lambda p, _: fewer.smooth(p), rows, sum(fewer.widths))
        return values[:, wanted[kept]]

    def _exactly(self, summary: Callable[[Any, Any], Array], rows: Any, width: int) -> Array:
        return map_blocks(
            lambda block: summary(self.rule.distribution(block), block),
            rows,
            (*self.entries, width),
            size=self._block_size(width),
        )

    def _block_size(self, width: int) -> int:
        return max(BLOCK_ENTRIES // max(self.rule.n_components, width * math.prod(self.entries)), 1)


def _finish(request: Request, smooth: Array) -> None:
    """From what a grid gave to what was asked for, in place."""
    _, std, quantiles, tails = request.split(smooth)
    np.abs(std, out=std)
    logs = np.minimum(tails.T, 0, order="C")
    tails[:] = (np.exp(logs.clip(min=_LEAST_LOG)) * (logs > _LEAST_LOG)).T
    if request.levels:
        # However slightly it errs, no quantile may be surer of the sign than the tails are.
        lfsr = lfsr_from(tails)
        for level, values in zip(request.levels, quantiles.T, strict=True):
            is_sure = values > 0 if level < 1 / 2 else values < 0
            values[is_sure & (lfsr >= min(level, 1 - level))] = 0
