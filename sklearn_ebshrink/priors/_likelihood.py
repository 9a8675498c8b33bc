"""Fitting mixture weights to rows, binned when there are many."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.cells import Cells, Resolution, bin_rows, thin
from .._core.docs import with_shared_docs
from .._core.grid import quantile_grid, small_sigma
from .._core.prior import MixturePrior, log_likelihoods, normalize_logs
from .._core.rows import Array, Rows
from .._core.weights import Solution, Solver
from ._rule import DensityFloor

RESOLUTION = Resolution(0.4, 0.1)
MAX_UNBINNED_ROWS = 1000


@dataclass(frozen=True, eq=False)
class PriorFit:
    prior: MixturePrior
    solution: Solution

    @property
    def is_point(self) -> bool:
        return self.prior.variance == 0


def compress(rows: Rows, max_cells: int = 3000) -> Cells:
    """A bounded number of weighted rows that have nearly the same likelihood."""
    if not isinstance(rows, Cells) and len(rows) > MAX_UNBINNED_ROWS:
        rows = bin_rows(rows, RESOLUTION)
    cells = thin(Cells.of(rows), max_cells)
    # Sheppard's correction: averaging within a cell has taken this much variance out of x.
    variance = cells.sigma**2 + cells.sigma_variance - cells.x_variance
    zeros = np.zeros(len(cells))
    return replace(cells, sigma=np.sqrt(variance), x_variance=zeros, sigma_variance=zeros)


def solve_for_weights(logs: Array, counts: Array, solver: Solver) -> Solution:
    """Solve on log-likelihoods, which are overwritten."""
    likelihoods, log_totals = normalize_logs(logs)
    solution = solver.solve(likelihoods, counts)
    offset = float(counts @ log_totals / counts.sum())
    return replace(solution, log_likelihood=solution.log_likelihood + offset)


def used_components(weights: Array, means: Array, scales: Array) -> MixturePrior:
    used = weights > 0
    return MixturePrior(weights[used], means[used], scales[used])


def fit_nonparametric(cells: Cells, width: float, floor: DensityFloor, solver: Solver) -> PriorFit:
    """The maximum-likelihood mixture of normals whose standard deviation is at least `width`."""
    detail = small_sigma(cells) / 4
    means = quantile_grid(cells, max(detail, width / 2))
    # Where the grid is coarser than the noise, components widen to cover the gaps.
    gaps = np.diff(means) if len(means) > 1 else np.zeros(1)
    nearest = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))[: len(means)]
    scales = np.maximum(np.sqrt(np.maximum(nearest**2 / 4 - 1.01 * detail**2, 0)), width)
    if width == 0:
        # With this atom on the grid, data without signal give exactly a point.
        center = np.average(cells.x, weights=cells.count / cells.sigma**2)
        place = means.searchsorted(center)
        means, scales = np.insert(means, place, center), np.insert(scales, place, 0)

    logs = log_likelihoods(means, scales, cells.x, cells.sigma)
    log_floor = floor.log_density(cells.sigma)
    peak = np.maximum(logs.max(axis=0), log_floor)
    likelihoods = np.exp(np.maximum(logs - peak, -100)) + np.exp(log_floor - peak)
    solution = solver.solve(likelihoods, cells.count)
    if (
        width == 0
        and np.average(np.log(likelihoods[place]), weights=cells.count)
        >= solution.log_likelihood - solver.tol
    ):
        solution = replace(solution, weights=1.0 * (np.arange(len(means)) == place))
    log_likelihood = solution.log_likelihood + np.average(peak, weights=cells.count)
    prior = used_components(solution.weights, means, scales)
    return PriorFit(prior, replace(solution, log_likelihood=float(log_likelihood)))


solver_docs = with_shared_docs(
    smoothing_parameter="""
    smoothing : "auto", float or list of float, default="auto"
        The least standard deviation of the prior's components, as a fraction of that of the
        whole prior. Zero gives the Kiefer-Wolfowitz estimator, whose intervals are too short
        if the true prior is continuous. So the search takes the most smoothing whose SURE is
        within one standard error of the best.
    """,
)
