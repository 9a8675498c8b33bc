"""The maximum-likelihood prior of any shape, on a grid of components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells, Resolution, bin_groups, number_distinct, thin
from ..data.rows import Rows
from ..utils.arrays import Array
from ..utils.parameters import candidates
from .prior import DensityFloor, MixturePrior, log_likelihoods, responsibilities
from .solver import Solution, Solver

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
# Cells this small change the likelihood only in its third moments.
RESOLUTION = Resolution(x_step=0.4, log_sigma_step=0.1)
# Binning fewer rows would merge hardly any.
MAX_ROWS_FITTED_UNBINNED = 1000
# The solver's time grows with the cells, and more would hardly change the prior.
_MAX_CELLS = 3000
# The tails of a t distribution change evenly with one over its degrees of freedom.
_INVERSE_DF_STEP = 0.05
# A likelihood this far under a row's best is as good as zero, and products of it cannot underflow.
_LEAST_LOG_RATIO = -100
# A fitted prior serves rows down to this share of the noise of the precise rows that shaped it.
_RESOLVED_SHARE = 0.5
# A component of this many rows or fewer is widened by its rows' noise, and a heavier one by less.
_LUMP_ROWS = 10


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


@dataclass(frozen=True, eq=False)
class PriorFit:
    prior: MixturePrior
    solution: Solution
    least_sigma: float = 0.0  # rows with less noise would see detail that the fit could not

    @property
    def is_point(self) -> bool:
        return self.prior.variance == 0


def likelihood_cells(
    rows: Rows, max_cells: int = _MAX_CELLS, *, as_evidence: bool = False
) -> Cells:
    """A bounded number of weighted rows that have nearly the same likelihood."""
    if not isinstance(rows, Cells) and len(rows) > MAX_ROWS_FITTED_UNBINNED:
        rows, kinds = bin_groups(rows, RESOLUTION, _kinds(rows))
        if kinds.any():  # thinning goes in order, and must be even in `x` above all
            rows = rows[np.lexsort([rows.sigma, np.rint(rows.x / rows.sigma / RESOLUTION.x_step)])]
    cells = thin(Cells.of(rows), max_cells, as_evidence=as_evidence)
    # Sheppard's correction: averaging within a cell has taken this much variance out of x.
    variance = cells.sigma**2 + cells.sigma_variance - cells.x_variance
    zeros = np.zeros(len(cells))
    return replace(cells, sigma=np.sqrt(variance), x_variance=zeros, sigma_variance=zeros)


def _kinds(rows: Rows) -> NDArray[np.integer]:
    """Rows share a cell only if their tails and their centres' errors are alike, and zero too."""
    keys = []
    if rows.df is not None:
        keys.append(np.rint(1 / np.maximum(rows.df, 1) / _INVERSE_DF_STEP))
    if rows.offset is not None and np.ptp(rows.offset) > 0:
        keys.append(np.rint(rows.offset / rows.sigma / RESOLUTION.x_step))
    if rows.center_variance is not None:
        keys.append(np.rint(np.log(rows.total_sigma / rows.sigma) / RESOLUTION.log_sigma_step))
    return number_distinct(*keys) if keys else np.zeros(len(rows), dtype=np.int8)


def floored_likelihoods(logs: Array, log_floor: Array) -> tuple[Array, Array]:
    """Likelihoods with the floor added to each, over each row's largest. Also its logarithm."""
    peak = np.maximum(logs.max(axis=0), log_floor)
    return np.exp(np.maximum(logs - peak, _LEAST_LOG_RATIO)) + np.exp(log_floor - peak), peak


def used_components(weights: Array, means: Array, scales: Array) -> MixturePrior:
    used = weights > 0
    return MixturePrior(weights[used], means[used], scales[used])


def fit_nonparametric(cells: Cells, width: float, floor: DensityFloor, solver: Solver) -> PriorFit:
    """The maximum-likelihood mixture of normals whose standard deviation is at least `width`."""
    means, scales = component_grid(cells, finest_detail(cells), width)
    if width == 0:
        # With this atom on the grid, data without signal give exactly a point.
        center = np.average(cells.x, weights=cells.count / cells.sigma**2)
        place = means.searchsorted(center)
        means, scales = np.insert(means, place, center), np.insert(scales, place, 0)

    logs = log_likelihoods(means, scales, cells.x, cells.sigma)
    likelihoods, peak = floored_likelihoods(logs, floor.log_density(cells.sigma))
    solution = solver.solve(likelihoods, cells.count)
    # If that atom alone does as well, the rest of the solution is noise from the solver.
    if (
        width == 0
        and np.average(np.log(likelihoods[place]), weights=cells.count)
        >= solution.log_likelihood - solver.tol
    ):
        solution = replace(solution, weights=1.0 * (np.arange(len(means)) == place))
    log_likelihood = solution.log_likelihood + np.average(peak, weights=cells.count)
    prior = used_components(solution.weights, means, scales)
    # The atoms of the solution are placed no better than the precise rows allow.
    detail = min(_RESOLVED_SHARE * small_sigma(cells), floor.spread)
    least_sigma = float(np.sqrt(max(detail**2 - prior.scales.min() ** 2, 0)))
    return PriorFit(prior, replace(solution, log_likelihood=float(log_likelihood)), least_sigma)


def with_light_components_widened(prior: MixturePrior, cells: Cells) -> MixturePrior:
    """Where rows are few, maximum likelihood puts lumps at their noise. Smooth those out."""
    if len(prior.weights) == 1:
        return prior
    belonging = cells.count * responsibilities(prior, cells.x, cells.sigma)[0]
    information = (belonging / (cells.sigma**2 + prior.scales[:, np.newaxis] ** 2)).sum(axis=1)
    n_rows = np.minimum(belonging.sum(axis=1), _LUMP_ROWS)
    added = np.divide(n_rows, information, out=np.zeros(len(n_rows)), where=information > 0)
    return MixturePrior(prior.weights, prior.means, np.sqrt(prior.scales**2 + added))
