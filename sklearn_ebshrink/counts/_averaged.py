"""Posteriors of rates that allow for the prior having been estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from .._core.data.cells import thin
from .._core.data.rows import Rows
from .._core.data.summaries import is_inlier
from .._core.mixtures.solver import Solver
from .._core.posteriors.evidence import Evidence
from .._core.posteriors.models import Model
from .._core.posteriors.weighing import LazyModels
from .._core.utils.arrays import Array
from .._core.utils.quadrature import NORMAL_NODES
from ._conjugate import ConjugateMixture
from ._mixture_fit import MixtureFitter, count_cells

# The centre is integrated over this many points. Each pass narrows them to this many standard
# deviations on either side of its mean.
_N_CENTERS, _N_CENTER_PASSES, _CENTER_REACH = 13, 4, 4.0
# The first pass reaches this many standard errors of the normal approximation.
_FIRST_REACH = 8.0
# The quadrature is costly, and two parameters need few cells.
_QUADRATURE_CELLS = 1000


@dataclass(frozen=True, eq=False)
class CountEvidence(Evidence):
    rows: Rows
    fitter: MixtureFitter

    def log_likelihoods(self, means: Array, scales: Array) -> Array:
        return self.fitter.kind.around(means, scales).log_likelihoods(*self.cells.counts)

    def centers(self, spreads: Array) -> tuple[Array, Array, Array]:
        """By quadrature, since with few events the likelihood is far from normal."""
        cells, kind = self.cells, self.fitter.kind
        weights = cells.count / (spreads[:, np.newaxis] ** 2 + cells.sigma**2)
        center = kind.stabilized(weights @ np.divide(*cells.counts) / weights.sum(axis=1))
        # A component's own width adds to its mean rate, so its centre may lie that much lower.
        reach = _FIRST_REACH / np.sqrt(weights.sum(axis=1)) + 2 * spreads
        steps = (np.arange(_N_CENTERS)[:, np.newaxis] + 0.5) / _N_CENTERS
        for _ in range(_N_CENTER_PASSES):
            low = np.maximum(center - reach, 0)
            span = np.minimum(center + reach, kind.stabilized(np.array(np.inf))) - low
            points = low + span * steps
            logs = np.array([self.log_likelihoods(line, spreads) @ cells.count for line in points])
            shares, step = softmax(logs, axis=0), span / _N_CENTERS
            center = (shares * points).sum(axis=0)
            variance = (shares * (points - center) ** 2).sum(axis=0)
            if (variance > (step / 2) ** 2).all():
                break
            reach = np.maximum(_CENTER_REACH * np.sqrt(variance), step)
        return center, variance, logsumexp(logs, axis=0) + np.log(step)

    def grid(self, width: float) -> tuple[Array, Array]:
        return self.fitter.grid(self.rows, self.cells, width)

    def without_outliers(self) -> Self:
        near = is_inlier(self.cells)
        return replace(
            self,
            cells=thin(self.cells[near], _QUADRATURE_CELLS, as_evidence=True),
            log_floor=self.log_floor[:0],
        )


@dataclass(eq=False)
class AveragedCountPosterior(LazyModels):
    prior: ConjugateMixture  # the fitted one, whose last component is the vague one

    @property
    def n_components(self) -> int:
        return self.models.n_components + len(self.models.normal + self.models.flexible)

    def __call__(self, x: Array, known: Array) -> ConjugateMixture:
        parts = []
        for model, weight in self.models.weighted(only_normal=False):
            weights, means, variances = self._moments(model, x, known)
            parts.append((weight * weights, means, variances))
        return self.prior.with_moments(*map(np.concatenate, zip(*parts, strict=True)))

    def _moments(self, model: Model, x: Array, known: Array) -> tuple[Array, Array, Array]:
        """Of each component's posterior, over the uncertainty in its centre."""
        vague = self.prior.weights[-1]
        means, squares = np.zeros((2, len(model) + 1, len(x)))
        for z, share in NORMAL_NODES:
            slab = self.prior.around(model.means + z * np.sqrt(model.mean_variances), model.scales)
            prior = type(slab)(
                np.append((1 - vague) * model.weights, vague),
                np.append(slab.alpha, self.prior.alpha[-1]),
                np.append(slab.beta, self.prior.beta[-1]),
            )
            posterior = prior.update(x, known)[0]
            mean, variance = posterior.moments()
            if z == 0:  # the first node; measuring from it loses no digits
                weights, middle = posterior.weights, mean
            means += share * (mean - middle)
            squares += share * (variance + (mean - middle) ** 2)
        return weights, middle + means, squares - means**2

    def _evidence(self, rows: Rows) -> CountEvidence:
        cells, vague = count_cells(rows, as_evidence=True), self.prior.weights[-1]
        log_floor = np.log(vague) + self.prior.log_likelihoods(*cells.counts)[-1]
        return CountEvidence(
            cells, log_floor, rows, MixtureFitter(type(self.prior), Solver(), vague)
        )
