"""Bayes' rule, averaged over the priors that the data cannot rule out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import cast

import numpy as np

from ..._stored import Stored
from ..data.cells import Cells
from ..data.rows import SIGMA_LIMITS, Rows
from ..data.sampling import is_inlier, robust_sd, spaced_sample, tempered_precision
from ..data.ties import Lattice
from ..likelihoods.base import NORMAL, Likelihood, Training
from ..mixtures.nonparametric import likelihood_cells
from ..mixtures.prior import NO_FLOOR, DensityFloor, MixturePrior
from ..mixtures.row_mixtures import RowMixtures
from ..regression.least_squares import Basis
from ..regression.location_scale import STANDARD, LocationScale, Spread
from ..utils.arrays import Array, matrix_slices
from .bounded import Bounded
from .mixture import fit_mixtures, fit_zeros, refitted
from .normal import fit_normal
from .prior import Evidence, Prior, Residuals, Restricted, Update
from .selected import Selected

# A row without information is one with this much noise.
_BLANK_SIGMA = SIGMA_LIMITS[1]
# Beyond this many rows, the error in the prior is negligible, and a sample only overstates it.
MAX_EVIDENCE_ROWS = 200_000
# The priors are fitted to at most this many cells, and zeros among covariates to this many.
_MAX_CELLS, _MAX_ZERO_CELLS = 2000, 10_000
# A curve takes about this many parameters.
_PARAMETERS_PER_CURVE = 3
# Less than this is rounding error.
_NEGLIGIBLE_SHARE = 1e-12
# A family with less weight than this is left out, which saves time and changes little.
_LEAST_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class BayesRule(Stored):
    """The posterior of ``mu = location + scale * tau``, and its mean as a rule.

    For rows with a centre it is ``mu = centre + error + spread * (location + scale * tau)``, where
    the error is normal. Where a prior explains a row less well than `floor`, a flat prior takes
    over.
    """

    likelihood: Likelihood | Selected | Bounded
    location_scale: LocationScale
    priors: tuple[Prior, ...]
    weights: Array
    floor: DensityFloor
    zero: float  # the user's, in standard units
    scales_with_noise: bool = False
    least_sigma: float = 0.0  # more precise rows see the prior blurred, by what they lack of it

    @staticmethod
    def plug_in(
        prior: MixturePrior,
        floor: DensityFloor,
        location_scale: LocationScale = STANDARD,
        least_sigma: float = 0.0,
    ) -> BayesRule:
        """The rule that takes one prior as known."""
        known = Prior(prior.weights, prior.means, prior.scales**2, 0 * prior.means)
        return BayesRule(
            NORMAL, location_scale, (known,), np.ones(1), floor, 0.0, False, least_sigma
        )

    @property
    def n_components(self) -> int:
        return sum(map(len, self.priors)) * self.likelihood._n_normals

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        """Tweedie's formula. It does not hold under `Bounded`, whose mean is its posterior's."""
        shift, slope = np.zeros((2, len(rows)))
        for block in matrix_slices(len(rows), max(map(len, self.priors))):
            residuals, log_floor, _, scale = self._place(rows[block])
            for weight, _, update, share in self._updates(residuals, log_floor):
                shifts = update.scores * residuals.variances
                mean, score = (_expected(update, each) for each in (shifts, update.scores))
                # Moving `x` moves each component's mean, and also weight between the components.
                change = (shifts - mean) * update.scores - residuals.variances * update.precisions
                # Under the floor, the share is proportional to the density and so has a slope too.
                slope[block] += (
                    weight * share * (_expected(update, change) + (share < 1) * mean * score)
                )
                shift[block] += weight * share * mean * scale
        return shift, slope

    def center(self, covariates: Array) -> Array:
        rows = Rows.blank(covariates)
        return self.location_scale(rows)[0] + self.shift(rows)[0]

    def log_density(self, rows: Rows) -> Array:
        """The floored marginal density of `x`."""
        residuals, log_floor, _, scale = self._place(rows)
        logs = [np.log(w) + u.log_density for w, _, u, _ in self._updates(residuals, log_floor)]
        return np.logaddexp.reduce([log_floor, *logs]) - np.log(scale)

    def distribution(self, rows: Rows) -> RowMixtures:
        residuals, log_floor, location, scale = self._place(rows)
        location_variance = self.location_scale.location_variance(rows) / scale**2
        parts, shares = [], []
        for weight, prior, update, share in self._updates(residuals, log_floor):
            parts.append(_posterior(prior, residuals, update, location_variance))
            shares.append(weight * share)
        if (unexplained := self.weights.sum() - np.sum(shares, axis=0)).max() > _NEGLIGIBLE_SHARE:
            weights, means, sds = np.broadcast_arrays(
                np.exp(residuals.log_weights), residuals.x, np.sqrt(residuals.variances)
            )
            parts.append(RowMixtures(weights, means, sds))
            shares.append(unexplained * (unexplained > _NEGLIGIBLE_SHARE))
        return RowMixtures.blend(parts, shares).affine(location, scale)

    def pooled_prior(self, rows: Rows) -> MixturePrior:
        """The priors of tau as one, for the average of these rows."""
        residuals, parts = self._place(rows)[0], []
        for weight, prior in zip(self.weights, self.priors, strict=True):
            zeros = int(prior.has_zeros)
            weights = weight * np.exp(prior.log_weights(residuals)).mean(axis=1)
            means = np.append([residuals.zero.mean()] * zeros, prior.means)
            parts.append([weights, means, np.append([0] * zeros, np.sqrt(prior.variances))])
        return MixturePrior(*np.hstack(parts))

    def _updates(
        self, residuals: Residuals, log_floor: Array
    ) -> Iterator[tuple[float, Prior, Update, Array]]:
        """For each prior: its weight, itself, its update and the share that the floor leaves."""
        for weight, prior in zip(self.weights, self.priors, strict=True):
            update = prior.update(residuals)
            yield weight, prior, update, np.exp(np.minimum(update.log_density - log_floor, 0))

    def _place(self, rows: Rows) -> tuple[Residuals, Array, Array, Array | float]:
        """The residuals, their floor, and the location and scale that lead back."""
        standard, location, scale = _standardized(rows, self.location_scale, self.zero)
        residuals = Residuals.of(standard, self.likelihood, self.scales_with_noise)
        doubt = self.location_scale.extrapolation_variance(rows) / scale**2
        if self.least_sigma:
            doubt = doubt + np.maximum(self.least_sigma**2 - standard.sigma**2, 0)
        return (
            replace(residuals, doubt=doubt + residuals.doubt),
            self.floor.log_density(standard.total_sigma),
            location,
            scale,
        )


def fit_bayes_rule(
    data: Training,
    location_scale: LocationScale,
    *,
    any_shape: bool,
    zeros: bool = True,
    robust: bool = True,
    has_intercept: bool = True,
) -> BayesRule:
    """Start from the hierarchical normal model, and give other priors weight once they are ahead.

    Those are mixtures of normals if `any_shape`, and a prior with exact zeros if `zeros`. Unless
    `robust`, the normal model counts and shrinks an outlier like any other row.
    """
    rows, zero = spaced_sample(data.rows, MAX_EVIDENCE_ROWS), -data.units.origin / data.units.scale
    location_scale = _with_errors(location_scale, rows)
    standard = _standardized(rows, location_scale, zero)[0]
    few = spaced_sample(standard)
    excess = max(robust_sd(few.x) ** 2 - float(np.median(few.total_sigma)) ** 2, 0)
    floor = DensityFloor.for_table(len(rows), np.sqrt(excess))
    n_coef = Basis.of(rows.covariates).size - 1 + len(location_scale.curves)
    scales_with_noise = data.dependence.on_true_sigma

    def evidence_of(cells: Cells) -> Evidence:
        residuals = Residuals.of(cells, data.likelihood, scales_with_noise)
        # The prior counts one row of which only the event is known. So the rows that would have
        # been cut off cannot grow without bound. Only under selection does the power stay positive.
        residuals = replace(residuals, power=residuals.power - 1 / cells.count.sum())
        return Evidence(cells, residuals, floor.log_density(cells.total_sigma), n_coef)

    zero_moves = np.ptp(cast(Array, standard.offset)) > 0 and not isinstance(
        data.likelihood, Restricted
    )
    evidence = for_zeros = evidence_of(likelihood_cells(standard, _MAX_CELLS, as_evidence=True))
    if zero_moves and evidence.n_rows < len(rows):
        # The lumps that thinning leaves would pass for peaks and for zeros. Cells that need not
        # tell where zero lies are far fewer, and the few fits with zeros can afford more.
        anywhere = replace(standard, offset=np.zeros(len(rows)))
        evidence = evidence_of(likelihood_cells(anywhere, _MAX_CELLS, as_evidence=True))
        for_zeros = evidence_of(likelihood_cells(standard, _MAX_ZERO_CELLS, as_evidence=True))
    cells = evidence.cells
    inliers = (
        evidence_of(cells[is_inlier(replace(cells, sigma=cells.total_sigma))])
        if robust
        else evidence
    )
    priors, weights, likeliest = fit_normal(inliers, has_intercept)
    # If `x` is rounded more coarsely than its noise, a mixture would copy the rounding.
    is_fine = Lattice.of(rows).blur(float(np.median(rows.sigma))) == 0
    for prior, advantage in _challengers(
        evidence, likeliest, any_shape and is_fine, for_zeros if zeros and is_fine else None
    ):
        # Weak evidence leaves the textbook answer as it is.
        if (share := -np.expm1(-max(advantage, 0))) > _LEAST_WEIGHT:
            share = share if share < 1 - _LEAST_WEIGHT else 1.0
            priors, weights, robust = (
                [*priors, prior],
                np.append((1 - share) * weights, share),
                True,
            )
    used = tuple(compress(priors, weights))
    floor = floor if robust else NO_FLOOR
    return BayesRule(
        data.likelihood, location_scale, used, weights[weights > 0], floor, zero, scales_with_noise
    )


def _challengers(
    evidence: Evidence, normal: Prior, any_shape: bool, for_zeros: Evidence | None
) -> Iterator[tuple[Prior, float]]:
    """Each richer prior in turn, and how far it scores above the best one before it."""
    if not (any_shape or for_zeros):
        return
    fits = fit_mixtures(evidence, normal)
    if any_shape:
        yield from ((fit.prior, fit.score - last.score) for last, fit in pairwise(fits))
    if for_zeros is evidence:
        yield fit_zeros(evidence, fits)
    elif for_zeros:
        yield fit_zeros(for_zeros, refitted(for_zeros, fits))


def _with_errors(location_scale: LocationScale, rows: Rows) -> LocationScale:
    """Allow for the error of the spread, and part that of the slopes from the intercept's."""
    if isinstance(spread := location_scale.scale, Spread):
        n_parameters = 1 + _PARAMETERS_PER_CURVE * len(spread.curves)
        spread = replace(spread, error=float(np.sqrt(2 * n_parameters / len(rows))))
        location_scale = replace(location_scale, scale=spread)
    if rows.covariates.shape[1] == 0:
        return location_scale
    weights = tempered_precision(location_scale.plane.residuals(rows))
    plane = location_scale.plane.anchored_at(weights @ rows.covariates / weights.sum())
    return replace(location_scale, plane=plane)


def _standardized(
    rows: Rows, location_scale: LocationScale, zero: float
) -> tuple[Rows, Array, Array | float]:
    """The rows as `Residuals.of` takes them, and their location and scale."""
    (location, scale), blank = location_scale(rows), rows.sigma == np.inf
    center_variance = None
    if centers := rows.centers:
        location, scale = centers.mean + centers.spread * location, centers.spread * scale
        center_variance = centers.variance / scale**2
    above_zero = location - zero + (0 if rows.offset is None else rows.offset)
    noise = rows.sigma if rows.noise_share is None else rows.sigma * rows.noise_share
    standard = replace(
        rows.without_covariates(),
        x=np.where(blank, 0, (rows.x - location) / scale),
        sigma=np.where(blank, _BLANK_SIGMA, noise) / scale,
        offset=above_zero / scale,
        zero_distance=np.arcsinh(np.abs(above_zero)),
        unit=np.broadcast_to(1 / scale, len(rows)),
        center=None,
        center_variance=center_variance,
        spread=None,
    )
    return standard, location, scale


def _expected(update: Update, values: Array) -> Array:
    return np.einsum("kjn,kjn->n", update.shares, values)


def _posterior(
    prior: Prior, rows: Residuals, update: Update, location_variance: Array
) -> RowMixtures:
    normals = slice(int(prior.has_zeros), None)
    errors = (prior.errors[:, None, None] + location_variance) * rows.stretch**2
    posterior = rows.posterior(update.shares[normals], *prior.normals(rows), errors)
    if not prior.has_zeros:
        return posterior
    # No row is less sure of its true value than its own noise makes it.
    width = np.sqrt(prior.zero_width / (1 + prior.zero_width / rows.variances.min(axis=0)))
    zeros = RowMixtures.zeros_or_peak(rows.zero, width)
    if prior.zero_width == 0:  # then the peak is exactly zero too
        zeros = replace(zeros, zeros=(0, 1))
    return RowMixtures.blend([zeros, posterior], [update.shares[0].sum(axis=0), 1.0])
