"""The kernel estimate of the density of `x` given sigma."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp

from .._core.blocks import matrix_slices
from .._core.cells import Cells, Resolution, bin_rows, draw_points
from .._core.rows import Array, Rows
from .direct import are_narrow, direct_sums, sigma_widths, x_widths
from .tables import TabulatedSums

# Beyond this many standard deviations a kernel is under 1e-31 of its peak.
_EXACT_REACH = 12.0
_SCORING_POINTS = 1000


@dataclass(frozen=True, eq=False)
class KernelDensity:
    """Kernels of width ``bandwidth * sigma_j`` on the cells, weighted by closeness in sigma."""

    cells: Cells
    bandwidth: float
    sigma_bandwidth: float
    binned: bool

    @classmethod
    def fit(
        cls, rows: Rows, bandwidth: float, sigma_bandwidth: float, binned: bool
    ) -> KernelDensity:
        cells = _bin_finely(rows, bandwidth, sigma_bandwidth) if binned else Cells.of(rows)
        return cls(cells, bandwidth, sigma_bandwidth, binned)

    def log_derivatives(self, points: Rows) -> tuple[Array, Array]:
        """The first two derivatives in `x` of the log density, with its floor."""
        if self.binned:
            sums = self._tabulated(points)
        else:
            bandwidths = [self.bandwidth], [self.sigma_bandwidth]
            sums = direct_sums(points, self.cells, *bandwidths, reach=_EXACT_REACH)[:, 0, 0]
        return _floored_log_derivatives(sums, 1 / (self.bandwidth * points.sigma))

    def log_density(self, points: Rows, *, tail: int = 0) -> Array:
        """The log density, or the log probability above (`tail` 1) or below (-1) each point."""
        cells, result = self.cells, np.empty(len(points))
        width, sigma_width = (
            x_widths(cells, self.bandwidth),
            sigma_widths(cells, self.sigma_bandwidth),
        )
        for block in matrix_slices(len(points), len(cells)):
            closeness = ((points.sigma[block, None] - cells.sigma) / sigma_width) ** 2 / -2
            closeness -= closeness.max(axis=1, keepdims=True)
            log_weights = closeness + np.log(cells.count / sigma_width)
            z = (cells.x - points.x[block, None]) / width
            terms = log_ndtr(tail * z) if tail else z**2 / -2 - np.log(np.sqrt(2 * np.pi) * width)
            result[block] = logsumexp(log_weights + terms, axis=1) - logsumexp(log_weights, axis=1)
        return result

    @cached_property
    def _tabulated(self) -> TabulatedSums:
        return TabulatedSums(self.cells, self.bandwidth, self.sigma_bandwidth)

    def __getstate__(self) -> dict[str, Any]:
        # The tables are rebuilt on first use, so their layout is no part of the stored format.
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _bin_finely(rows: Rows, bandwidth: float, sigma_bandwidth: float) -> Cells:
    narrow = are_narrow(rows, sigma_bandwidth)
    if not narrow.any():
        return bin_rows(rows, Resolution(bandwidth / 3, 0.08, sigma_bandwidth / 3))
    parts = [
        (narrow, Resolution(bandwidth / 24, 0.01)),
        (~narrow, Resolution(bandwidth / 8, 0.03, sigma_bandwidth / 8)),
    ]
    return Cells.concatenate([bin_rows(rows[part], size) for part, size in parts if part.any()])


def search_resolution(bandwidths: Sequence[float], sigma_bandwidths: Sequence[float]) -> Resolution:
    """Cells a little wider than the narrowest kernel: far fewer, and enough to rank candidates."""
    return Resolution(1.4 * min(bandwidths), 0.25, 1.4 * min(sigma_bandwidths))


def scoring_points(train: Rows, test: Rows) -> tuple[Rows, Array | float, Array]:
    """The points to score a fold on, the factors for their losses, and their weights.

    A large binned fold is scored on a stratified sample, and its standard error says so.
    """
    if not isinstance(train, Cells) or test.weights.sum() <= 2 * _SCORING_POINTS:
        return test, 1.0, test.weights
    return *draw_points(Cells.of(test), _SCORING_POINTS), np.ones(_SCORING_POINTS)


def grid_log_derivatives(
    train: Rows, points: Rows, bandwidths: Sequence[float], sigma_bandwidths: Sequence[float]
) -> tuple[Array, Array]:
    """:meth:`KernelDensity.log_derivatives` with a line for each pair of bandwidths."""
    cells = Cells.of(train)
    extent = max(
        np.abs(cells.x).max(), np.abs(points.x).max(), 1 / (min(bandwidths) * cells.sigma.min())
    )
    # Binned rows are approximate already, so single precision will do unless it could overflow.
    rough = (
        isinstance(train, Cells)
        and max(extent, cells.sigma.max(), points.sigma.max()) < 1e9
        and min(sigma_bandwidths) > 1e-9
    )
    reach, dtype = (6.0, np.float32) if rough else (_EXACT_REACH, np.float64)
    sums = direct_sums(points, cells, bandwidths, sigma_bandwidths, reach=reach, dtype=dtype)
    floor = 1 / np.multiply.outer(bandwidths, points.sigma)[:, np.newaxis]
    first, second = _floored_log_derivatives(sums, floor)
    return first.reshape(-1, len(points)), second.reshape(-1, len(points))


def _floored_log_derivatives(sums: Array, floor: Array) -> tuple[Array, Array]:
    """Divide by no less than `floor`, the share that a training row gives itself.

    Training rows are unaffected, and new rows far from all of them are hardly moved.
    """
    denominator = np.maximum(sums[0], floor)
    first = sums[1] / denominator
    return first, sums[2] / denominator - (sums[0] >= floor) * first**2
