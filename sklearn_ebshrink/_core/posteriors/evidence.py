"""What the models of the prior need to know about the rows, whatever their likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from ..data.cells import Cells
from ..data.summaries import is_inlier
from ..mixtures.grid import component_grid, finest_detail, weighted_quantiles
from ..mixtures.student import mixed_log_likelihoods, noise_nodes
from ..utils.arrays import Array


@dataclass(frozen=True, eq=False)
class Evidence(ABC):
    """Cells on a scale where the noise and the prior's components are about normal."""

    cells: Cells
    log_floor: Array  # the least density that each cell is given

    @abstractmethod
    def log_likelihoods(self, means: Array, scales: Array) -> Array:
        """A line for each component."""

    @abstractmethod
    def centers(self, spreads: Array) -> tuple[Array, Array, Array]:
        """At each spread: the centre, its variance, and the log-likelihood integrated over it."""

    @abstractmethod
    def grid(self, width: float) -> tuple[Array, Array]:
        """The means and scales of components that are at least `width` wide."""

    @abstractmethod
    def without_outliers(self) -> Self: ...

    def zeros(self) -> tuple[Array, Array] | None:
        """Where a mean of zero lies for each cell, and its log-likelihood, if zero is special."""
        return None

    @property
    def n_rows(self) -> float:
        return float(self.cells.count.sum())

    @property
    def typical_sigma(self) -> float:
        return float(weighted_quantiles(self.cells.sigma, self.cells.count, 0.5))

    def total(self, log_density: Array) -> float:
        """The log-likelihood of all rows, with the floor."""
        return float(self.cells.count @ np.logaddexp(log_density, self.log_floor))


@dataclass(frozen=True, eq=False)
class Residuals(Evidence):
    """Cells of ``(x - location) / scale``. Minus their offset is where a mean of zero lies."""

    is_robust: bool
    n_coef: int  # in the location, beside its intercept
    has_intercept: bool
    on_true_sigma: bool

    def log_likelihoods(self, means: Array, scales: Array) -> Array:
        nodes = noise_nodes(self.cells.sigma, self.cells.df, self.on_true_sigma)
        return mixed_log_likelihoods(means, scales, self.cells.x, nodes)

    def centers(self, spreads: Array) -> tuple[Array, Array, Array]:
        cells = self.cells
        # Integrating out a coefficient multiplies by its standard error.
        logs = 0.5 * self.n_coef * np.log(spreads**2 + self.typical_sigma**2)
        if self.has_intercept:
            weights = cells.count / (spreads[:, np.newaxis] ** 2 + cells.sigma**2)
            variances = 1 / weights.sum(axis=1)
            centers, logs = weights @ cells.x * variances, logs + 0.5 * np.log(variances)
        else:
            centers, variances = np.zeros((2, len(spreads)))
        return centers, variances, logs + self.log_likelihoods(centers, spreads) @ cells.count

    def grid(self, width: float) -> tuple[Array, Array]:
        return component_grid(self.cells, finest_detail(self.cells), width)

    def without_outliers(self) -> Self:
        near = is_inlier(self.cells) | (not self.is_robust)
        return replace(self, cells=self.cells[near], log_floor=self.log_floor[near])

    def zeros(self) -> tuple[Array, Array]:
        cells, zero = self.cells, -cast(Array, self.cells.offset)
        nodes = noise_nodes(cells.sigma, cells.df)
        return zero, mixed_log_likelihoods(np.zeros(1), np.zeros(1), cells.x - zero, nodes)
