"""Fitting a conjugate mixture to counts. The rows' covariates are the counts and their sizes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.cells import Cells, number_distinct, thin
from .._core.grid import component_grid, small_sigma
from .._core.rows import Array, Rows
from .._core.search import Grid
from .._core.summaries import evenly_scattered, spaced_sample
from .._core.weights import Solution, Solver
from ._conjugate import ConjugateMixture

_MAX_CELLS = 2000


def compress(rows: Rows) -> Cells:
    """A bounded number of weighted rows that have nearly the same likelihood."""
    cells = Cells.of(rows)
    if len(rows) > _MAX_CELLS // 2:
        least = rows.sigma.min()
        level = np.rint(np.log(rows.sigma / least) / 0.04)
        labels = number_distinct(level, np.rint(rows.x / (0.25 * least * np.exp(0.04 * level))))
        count = np.bincount(labels).astype(float)
        columns = (rows.x, rows.sigma, *rows.covariates.T)
        means = np.array([np.bincount(labels, column) / count for column in columns])
        cells = Cells(means[0], means[1], means[2:].T, count, *np.zeros((2, len(count))))
    return thin(cells, _MAX_CELLS)


@dataclass(frozen=True, eq=False)
class MixtureFitter:
    kind: type[ConjugateMixture]
    solver: Solver
    outlier_share: float

    def fit(self, rows: Rows, cells: Cells, width: float) -> tuple[ConjugateMixture, Solution]:
        """The prior whose components are at least `width` wide on the variance-stabilised scale."""
        x, known = spaced_sample(rows, 20_000).covariates.T
        # Rates lie between the observed fractions, and with rare events all below the first.
        padded = np.append((x + evenly_scattered(len(x))) / known, np.divide(*cells.covariates.T))
        places = self.kind.stabilized(np.minimum(padded, padded[len(x) :].max()))
        detail = self._detail(cells)
        centers, widths = component_grid(Rows.plain(places, places), detail, width)
        grid = self.kind.around(centers, np.maximum(widths, detail / 2))

        logs = grid.with_outliers(self.outlier_share).log_likelihoods(*cells.covariates.T)
        # The vague component has a fixed weight, so it is a part of every other one.
        logs = np.logaddexp(logs[:-1], logs[-1] + np.log(self.outlier_share))
        solution = self.solver.solve_logs(logs, cells.count)
        return grid.reweighted(solution.weights).with_outliers(self.outlier_share), solution

    def spread(self, rows: Rows, cells: Cells) -> float:
        """The standard deviation of the unsmoothed prior, with its outer 1% pulled in."""
        prior = self.fit(rows, cells, 0.0)[0]
        places = self.kind.stabilized(prior.component_means())
        order = np.argsort(places)
        limits = places[order][np.cumsum(prior.weights[order]).searchsorted([0.005, 0.995])]
        spread = np.sqrt(np.cov(np.clip(places, *limits), aweights=prior.weights, ddof=0))
        # Neighbouring components stand in for one point between them.
        return float(spread) if np.ptp(limits) > 1.01 * self._detail(cells) else 0.0

    def _detail(self, cells: Cells) -> float:
        x, known = cells.count @ cells.covariates
        return min(small_sigma(cells) / 4, float(self.kind.stabilized((x + 0.5) / known)) / 8)

    def held_out_losses(
        self, spread: float, train: Rows, test: Rows, grid: Grid
    ) -> tuple[Array, Array]:
        cells, test = compress(train), compress(test)
        priors = (self.fit(train, cells, smoothing * spread)[0] for smoothing in grid["smoothing"])
        return np.array([-prior.update(*test.covariates.T)[1] for prior in priors]), test.weights
