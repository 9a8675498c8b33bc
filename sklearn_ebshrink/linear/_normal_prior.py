"""The Bayes rule under a normal prior around a regression."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._core.base.posterior import PosteriorShrinker
from .._core.data.rows import Rows
from .._core.data.units import Training
from .._core.mixtures.prior import MixturePrior
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.posteriors.averaged import AveragedPosterior
from .._core.regression.least_squares import Basis, Plane
from .._core.utils.arrays import Array
from .._stored import Stored


@dataclass(frozen=True, eq=False)
class NormalPriorRule(Stored):
    plane: Plane
    prior_variance: float
    _: KW_ONLY
    averaged: AveragedPosterior | None = None  # without it, the prior is taken as known

    def reliability(self, sigma: Array) -> Array:
        """The share of its residual that a row keeps."""
        return self.prior_variance / (self.prior_variance + sigma**2)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        variance = rows.sigma**2
        slope = -variance / (variance + self.prior_variance)
        return slope * (rows.x - self.plane(rows.covariates)), slope

    def center(self, covariates: Array) -> Array:
        return self.plane(covariates)

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        if self.averaged:
            return self.averaged(rows, for_signs)
        center, blank = self.plane(rows.covariates), rows.sigma == np.inf
        reliability = self.reliability(rows.sigma)
        variance = self.prior_variance / (1 + self.prior_variance / rows.sigma**2)
        return RowMixtures.normal(
            center + reliability * np.where(blank, 0, rows.x - center), np.sqrt(variance)
        )

    @property
    def n_components(self) -> int:
        return self.averaged.n_components if self.averaged else 1


class NormalPriorShrinker(PosteriorShrinker):
    def _publish(self, rule: NormalPriorRule, data: Training) -> None:
        self.intercept_, self.coef_ = rule.plane.in_units(data.units)
        self.prior_variance_ = data.units.scale**2 * rule.prior_variance
        self.prior_ = MixturePrior(1, self.intercept_, np.sqrt(self.prior_variance_))
        self.collapsed_ = rule.prior_variance == 0


def checked_basis(rows: Rows) -> Basis:
    basis = Basis.of(rows.covariates)
    if basis.size >= len(rows):
        raise ValueError(
            f"The regression has {basis.size} coefficients, so it needs more usable rows than "
            f"n_samples={len(rows)}. Use fewer covariates."
        )
    return basis
