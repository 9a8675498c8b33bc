"""Priors with uncertain locations, and the posterior that averages over several of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._stored import Stored
from ..mixtures.prior import log_likelihoods, normalize_logs
from ..mixtures.row_mixtures import RowMixtures
from ..mixtures.student import NoiseNode, mixed_log_likelihoods
from ..utils.arrays import Array, Mask
from .strata import NullStrata


@dataclass(frozen=True, eq=False)
class Model(Stored):
    """Normal components whose means were estimated, and perhaps a share of exact zeros."""

    weights: Array  # these and `null_share` sum to one
    means: Array
    scales: Array
    mean_variances: Array
    coef_inflation: float = 1.0  # of the variance of the regression, which grows with the spread
    null_share: float = 0.0
    null_blur: float = 0.0  # effects of this size could pass for zeros

    def __len__(self) -> int:
        return len(self.weights) + (self.null_share > 0)

    def posterior(
        self, x: Array, nodes: list[NoiseNode], zero: Array, location_variance: Array, blank: Mask
    ) -> tuple[RowMixtures, Array]:
        """Also return the log marginal density. `blank` rows get the prior, whatever their `x`."""
        slabs = [self._slab(x, node, location_variance, blank) for node in nodes]
        nulls = [self._null(x, nodes, zero, blank)] if self.null_share else []
        logs, means, variances = map(np.concatenate, zip(*nulls, *slabs, strict=True))
        weights, log_density = normalize_logs(logs)
        return RowMixtures(weights, means, np.sqrt(variances), (0,) * len(nulls)), log_density

    def _slab(
        self, x: Array, node: NoiseNode, location_variance: Array, blank: Mask
    ) -> tuple[Array, Array, Array]:
        x, sigma = x / node.stretch, node.sigma / node.stretch
        logs = log_likelihoods(self.means, self.scales, x, sigma) - np.log(node.stretch)
        logs[:, blank] = 0
        logs += np.log(self.weights)[:, np.newaxis] + node.log_weight
        means, spreads = self.means[:, np.newaxis], self.scales[:, np.newaxis] ** 2
        shrinkage = np.where(blank, 1, sigma**2 / (spreads + sigma**2))
        # An error in a location passes into the estimate as far as the row is shrunk.
        errors = self.mean_variances[:, np.newaxis] + self.coef_inflation * location_variance
        variances = shrinkage * (spreads + shrinkage * errors)
        return logs, node.stretch * (x + shrinkage * (means - x)), node.stretch**2 * variances

    def _null(
        self, x: Array, nodes: list[NoiseNode], zero: Array, blank: Mask
    ) -> tuple[Array, Array, Array]:
        logs = mixed_log_likelihoods(np.zeros(1), np.zeros(1), x - zero, nodes)
        logs[:, blank] = 0
        # No row is less sure of its mean than its own noise makes it.
        noise = np.where(blank, np.inf, nodes[-1].sigma)
        variance = 1 / (self.null_blur**-2 + noise**-2)
        return logs + np.log(self.null_share), zero[np.newaxis], variance[np.newaxis]


Weighted = tuple[tuple[Model, float], ...]


@dataclass(frozen=True, eq=False)
class Models(Stored):
    """Two families of models, each with weights that sum to one, and the weight of the second."""

    normal: Weighted
    flexible: Weighted
    flexible_share: float
    null_strata: NullStrata | None = None

    @property
    def has_null(self) -> bool:
        return any(model.null_share for model, _ in self.flexible)

    @property
    def n_components(self) -> int:
        return sum(len(model) for model, _ in self.normal + self.flexible)

    def weighted(self, *, only_normal: bool) -> list[tuple[Model, float]]:
        share = 0.0 if only_normal else self.flexible_share
        families = (self.normal, 1 - share), (self.flexible, share)
        return [(model, total * w) for family, total in families if total for model, w in family]
