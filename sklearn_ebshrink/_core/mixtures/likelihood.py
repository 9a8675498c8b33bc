"""Fitting mixture weights to rows, binned when there are many."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells, Resolution, bin_groups, number_distinct, thin
from ..data.rows import Rows
from ..utils.arrays import Array
from .floor import DensityFloor
from .grid import component_grid, finest_detail, small_sigma
from .prior import MixturePrior, responsibilities
from .solver import Solution, Solver
from .student import mixed_log_likelihoods, noise_nodes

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
        rows = bin_groups(rows, RESOLUTION, _kinds(rows))[0]
    cells = thin(Cells.of(rows), max_cells, as_evidence=as_evidence)
    # Sheppard's correction: averaging within a cell has taken this much variance out of x.
    variance = cells.sigma**2 + cells.sigma_variance - cells.x_variance
    zeros = np.zeros(len(cells))
    return replace(cells, sigma=np.sqrt(variance), x_variance=zeros, sigma_variance=zeros)


def _kinds(rows: Rows) -> NDArray[np.integer]:
    """Rows share a cell only if their tails are alike, and zero lies at the same place."""
    keys = []
    if rows.df is not None:
        keys.append(np.rint(1 / np.maximum(rows.df, 1) / _INVERSE_DF_STEP))
    if rows.offset is not None and np.ptp(rows.offset) > 0:
        keys.append(np.rint(rows.offset / rows.sigma / RESOLUTION.x_step))
    return number_distinct(*keys) if keys else np.zeros(len(rows), dtype=np.int8)


def floored_likelihoods(logs: Array, log_floor: Array) -> tuple[Array, Array]:
    """Likelihoods with the floor added to each, over each row's largest. Also its logarithm."""
    peak = np.maximum(logs.max(axis=0), log_floor)
    return np.exp(np.maximum(logs - peak, _LEAST_LOG_RATIO)) + np.exp(log_floor - peak), peak


def used_components(weights: Array, means: Array, scales: Array) -> MixturePrior:
    used = weights > 0
    return MixturePrior(weights[used], means[used], scales[used])


def fit_nonparametric(
    cells: Cells, width: float, floor: DensityFloor, solver: Solver, on_true_sigma: bool = False
) -> PriorFit:
    """The maximum-likelihood mixture of normals whose standard deviation is at least `width`."""
    means, scales = component_grid(cells, finest_detail(cells), width)
    if width == 0:
        # With this atom on the grid, data without signal give exactly a point.
        center = np.average(cells.x, weights=cells.count / cells.sigma**2)
        place = means.searchsorted(center)
        means, scales = np.insert(means, place, center), np.insert(scales, place, 0)

    nodes = noise_nodes(cells.sigma, cells.df, on_true_sigma)
    logs = mixed_log_likelihoods(means, scales, cells.x, nodes)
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
