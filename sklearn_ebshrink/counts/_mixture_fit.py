"""Fitting a conjugate mixture to counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.data.cells import Cells, Resolution, merge_rows, number_distinct, thin
from .._core.data.rows import Rows
from .._core.data.sampling import evenly_scattered, spaced_sample
from .._core.mixtures.grid import ATOM_MARGIN, component_grid, finest_detail
from .._core.mixtures.solver import Solution, Solver
from .._core.tuning.search import Grid
from .._core.utils.arrays import Array
from ._conjugate import ConjugateMixture

# The solver's time grows with the cells, and more would hardly change the prior.
_MAX_CELLS = 2000
# Finer than for normal rows, because a cell's count and exposure are plain means.
_RESOLUTION = Resolution(x_step=0.25, log_sigma_step=0.04)
# Enough rows for the quantiles that place the components.
_GRID_ROWS = 20_000
# The share of the prior in each tail that is pulled in when its spread is measured.
_TRIMMED_TAIL = 0.005
# Components lie no closer than this share of the pooled rate, on the stabilised scale.
_DETAIL_OVER_RATE = 1 / 8


def count_cells(rows: Rows, *, as_evidence: bool = False) -> Cells:
    """A bounded number of weighted rows that have nearly the same likelihood."""
    if len(rows) > _MAX_CELLS // 2:
        # Steps are counted from the least sigma, so the unit of exposure does not matter.
        least, step = rows.sigma.min(), _RESOLUTION.log_sigma_step
        level = np.rint(np.log(rows.sigma / least) / step)
        column = np.rint(rows.x / (_RESOLUTION.x_step * least * np.exp(step * level)))
        rows = merge_rows(rows, number_distinct(level, column))
    return thin(Cells.of(rows), _MAX_CELLS, as_evidence=as_evidence)


@dataclass(frozen=True, eq=False)
class MixtureFitter:
    kind: type[ConjugateMixture]
    solver: Solver
    outlier_share: float

    def fit(self, rows: Rows, cells: Cells, width: float) -> tuple[ConjugateMixture, Solution]:
        """The prior whose components are at least `width` wide on the variance-stabilised scale."""
        grid = self.kind.around(*self.grid(rows, cells, width))
        logs = grid.with_outliers(self.outlier_share).log_likelihoods(*cells.counts)
        # The vague component has a fixed weight, so it is a part of every other one.
        logs = np.logaddexp(logs[:-1], logs[-1] + np.log(self.outlier_share))
        solution = self.solver.solve_logs(logs, cells.count)
        return grid.reweighted(solution.weights).with_outliers(self.outlier_share), solution

    def grid(self, rows: Rows, cells: Cells, width: float) -> tuple[Array, Array]:
        """The centres and widths of the components, on the variance-stabilised scale."""
        x, known = spaced_sample(rows, _GRID_ROWS).counts
        # Rates lie between the observed fractions, and with rare events all below the first.
        padded = np.append((x + evenly_scattered(len(x))) / known, np.divide(*cells.counts))
        places = self.kind.stabilized(np.minimum(padded, padded[len(x) :].max()))
        detail = self._detail(cells)
        centers, widths = component_grid(Rows.plain(places, places), detail, width)
        return centers, np.maximum(widths, detail / 2)

    def spread(self, rows: Rows, cells: Cells) -> float:
        """The standard deviation of the unsmoothed prior, with its outer 1% pulled in."""
        prior = self.fit(rows, cells, 0.0)[0]
        places = self.kind.stabilized(prior.component_means())
        order = np.argsort(places)
        limits = places[order][
            np.cumsum(prior.weights[order]).searchsorted([_TRIMMED_TAIL, 1 - _TRIMMED_TAIL])
        ]
        spread = np.sqrt(np.cov(np.clip(places, *limits), aweights=prior.weights, ddof=0))
        # Neighbouring components stand in for one point between them.
        return float(spread) if np.ptp(limits) > ATOM_MARGIN * self._detail(cells) else 0.0

    def _detail(self, cells: Cells) -> float:
        x, known = (cells.count @ column for column in cells.counts)
        pooled = float(self.kind.stabilized((x + 0.5) / known))  # half an event keeps it above 0
        return min(finest_detail(cells), _DETAIL_OVER_RATE * pooled)

    def held_out_losses(
        self, spread: float, train: Rows, test: Rows, grid: Grid
    ) -> tuple[Array, Array]:
        cells, test = count_cells(train), count_cells(test)
        priors = (self.fit(train, cells, smoothing * spread)[0] for smoothing in grid["smoothing"])
        return np.array([-prior.update(*test.counts)[1] for prior in priors]), test.weights
