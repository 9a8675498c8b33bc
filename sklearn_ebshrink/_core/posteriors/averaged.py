"""The posterior that averages over the priors which the data cannot rule out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows
from ..data.sampling import spaced_sample
from ..data.summaries import robust_sd, tempered_precision
from ..data.units import Training
from ..mixtures.floor import DensityFloor
from ..mixtures.likelihood import likelihood_cells
from ..mixtures.row_mixtures import RowMixtures
from ..mixtures.student import mixed_log_likelihoods, n_noise_nodes, noise_nodes
from ..regression.least_squares import Basis
from ..regression.location_scale import LocationScale, Spread
from ..utils.arrays import Array
from ..utils.blocks import matrix_slices
from .evidence import Residuals
from .models import Models
from .strata import NullStrata
from .weighing import MAX_EVIDENCE_CELLS, MAX_EVIDENCE_ROWS, LazyModels

# A curve takes about this many parameters.
_PARAMETERS_PER_CURVE = 3


@dataclass(eq=False)
class AveragedPosterior(LazyModels):
    """The posterior of ``mu = location + scale * tau``, where the prior of tau is estimated."""

    location_scale: LocationScale
    zero: float  # the user's, in standard units
    floor: DensityFloor
    robust: bool  # whether the normal family leaves outliers alone, as the others always do
    has_intercept: bool
    on_true_sigma: bool
    n_nodes: int

    @staticmethod
    def of(
        data: Training,
        location_scale: LocationScale,
        *,
        any_shape: bool,
        robust: bool,
        has_intercept: bool = True,
    ) -> AveragedPosterior:
        rows = spaced_sample(data.rows, MAX_EVIDENCE_ROWS)
        if isinstance(spread := location_scale.scale, Spread):
            n_parameters = 1 + _PARAMETERS_PER_CURVE * len(spread.curves)
            spread = replace(spread, error=float(np.sqrt(2 * n_parameters / len(rows))))
            location_scale = replace(location_scale, scale=spread)
        if rows.covariates.shape[1]:
            # About this point, the errors of the intercept and of the slopes are uncorrelated.
            weights = tempered_precision(location_scale.plane.residuals(rows))
            plane = location_scale.plane.anchored_at(weights @ rows.covariates / weights.sum())
            location_scale = replace(location_scale, plane=plane)
        few = spaced_sample(rows)
        location, scale = location_scale(few)
        excess = robust_sd((few.x - location) / scale) ** 2 - np.median(few.sigma / scale) ** 2
        return AveragedPosterior(
            rows,
            any_shape,
            location_scale,
            -data.units.origin / data.units.scale,
            DensityFloor.for_table(len(rows), np.sqrt(max(excess, 0))),
            robust,
            has_intercept,
            data.dependence.on_true_sigma,
            n_noise_nodes(rows.df is not None),
        )

    @property
    def n_components(self) -> int:
        return self.n_nodes * (self.models.n_components + 1)

    def __call__(self, rows: Rows, for_signs: bool) -> RowMixtures:
        models = self.models
        posterior, log_density = self._average(models, rows, for_signs)
        if not for_signs or models.null_strata is None:
            return posterior
        null = models.null_strata.null_probability(*self._odds_of_zero(rows, log_density))
        zeros = replace(RowMixtures.normal(*np.zeros((2, len(rows)))), nulls=(0,))
        return RowMixtures.blend([zeros, posterior], [null, 1 - null])

    def _fit(self, rows: Rows) -> Models:
        models, rows = super()._fit(rows), spaced_sample(rows)
        if np.ptp(self._place(rows)[2]) == 0:
            return models
        blocks = matrix_slices(len(rows), self.n_nodes * models.n_components)
        log_density = np.concatenate([self._average(models, rows[b], True)[1] for b in blocks])
        location, log_odds = self._odds_of_zero(rows, log_density)
        # The coefficients, the curves, the centre and the spread.
        n_curves = len(self.location_scale.curves)
        n_parameters = Basis.of(rows.covariates).size + _PARAMETERS_PER_CURVE * n_curves + 1
        has_large_effects = bool(np.mean(location**2) > np.median(rows.sigma) ** 2)
        strata = NullStrata.of(
            location, log_odds, n_parameters, has_large_effects=has_large_effects
        )
        return replace(models, null_strata=strata)

    def _odds_of_zero(self, rows: Rows, log_density: Array) -> tuple[Array, Array]:
        """The location that each row is expected at, and the log odds that `x` gives to zero."""
        location, scale, zero = self._place(rows)
        blank = rows.sigma == np.inf
        x = np.where(blank, 0, (rows.x - location) / scale - zero)
        nodes = noise_nodes(np.where(blank, 1, rows.sigma / scale), rows.df)
        logs = mixed_log_likelihoods(np.zeros(1), np.zeros(1), x, nodes)[0]
        return -zero * scale, np.where(blank, 0, logs - log_density)

    def _average(self, models: Models, rows: Rows, for_signs: bool) -> tuple[RowMixtures, Array]:
        """Also return the floored log density of the standardised residuals."""
        floor, blank = self.floor, rows.sigma == np.inf
        location, scale, zero = self._place(rows)
        x, sigma = (
            np.where(blank, 0, (rows.x - location) / scale),
            np.where(blank, 1, rows.sigma / scale),
        )
        nodes = noise_nodes(sigma, rows.df, self.on_true_sigma)
        # A row that is extrapolated falls back on its own `x`. A blank one can only be unsure.
        applies = self.location_scale.prior_share(rows)
        location_variance = self.location_scale.location_variance(rows)
        location_variance += blank * self.location_scale.extrapolation_variance(rows)
        location_variance /= scale**2
        parts, shares, unexplained = [], [], np.zeros(len(rows))
        total = floor.log_density(sigma)
        for model, weight in models.weighted(only_normal=not (self.any_shape or for_signs)):
            posterior, log_density = model.posterior(x, nodes, zero, location_variance, blank)
            is_floored = self.robust or model.null_share > 0
            share = np.where(blank | (not is_floored), 1, floor.prior_share(log_density, sigma))
            share *= applies
            total = np.logaddexp(total, np.log(weight) + log_density)
            parts.append(posterior)
            shares.append(weight * share)
            unexplained += weight * (1 - share)
        if unexplained.any():  # a flat prior takes over where a model is under the floor
            parts += [RowMixtures.normal(x, node.sigma) for node in nodes]
            shares += [unexplained * np.exp(node.log_weight) for node in nodes]
        return RowMixtures.blend(parts, shares).affine(location, scale), total

    def _place(self, rows: Rows) -> tuple[Array, Array | float, Array]:
        """Each row's location and scale, and where they put a mean of zero."""
        location, scale = self.location_scale(rows)
        zero = self.zero if rows.offset is None else self.zero - rows.offset
        return location, scale, (zero - location) / scale

    def _evidence(self, rows: Rows) -> Residuals:
        location, scale, zero = self._place(rows)
        standard = Rows.plain((rows.x - location) / scale, rows.sigma / scale)
        # Binning averages the offset, so the cells keep track of zero.
        standard = replace(standard, df=rows.df, offset=-zero)
        cells = likelihood_cells(standard, MAX_EVIDENCE_CELLS, as_evidence=True)
        return Residuals(
            cells,
            self.floor.log_density(cells.sigma),
            self.robust,
            Basis.of(rows.covariates).size - 1 + len(self.location_scale.curves),
            self.has_intercept,
            self.on_true_sigma,
        )
