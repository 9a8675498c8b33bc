"""The mean and spread of the true means, as functions of sigma and the covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._stored import Stored
from ..data.rows import Rows, select
from ..data.sampling import spaced_sample
from ..data.summaries import is_inlier
from ..data.units import Dependence, Training
from ..utils.arrays import Array, Mask
from .least_squares import Basis, Plane, RegressionData
from .prior_variance import by_likelihood
from .splines import Curve, Term, fit_additive, terms_for

# More rows would hardly change curves of a dozen knots.
_MAX_CURVE_ROWS = 50_000
# Each curved covariate adds over twenty columns to the equations.
_MAX_CURVED_COVARIATES = 10
# The gamma regression stops after this many steps, or when no log variance moves by this much.
_MAX_SPREAD_STEPS, _SPREAD_TOLERANCE = 6, 0.05
# Keeps the exponential of a fitted log variance finite.
_LARGEST_LOG_RATIO = 30
# The least scale, as a multiple of sigma. It keeps 0.1% of a residual.
_LEAST_SCALE = 0.03


@dataclass(frozen=True, eq=False)
class Spread(Stored):
    """A scale ``s`` with ``sigma**2 + s**2 = (sigma**2 + variance) * exp(level + curves)``.

    The total variance is what the data measure and it is never near zero, so its log is stable
    where the log of ``s`` is not.
    """

    variance: float
    level: float
    curves: tuple[Curve, ...]
    sigma_range: tuple[float, float]
    error: float = 0.0  # the relative error of the total variance that ``s`` should allow for

    def __call__(self, sigma: Array, inputs: list[Array]) -> Array:
        noise = np.clip(sigma, *self.sigma_range) ** 2
        total = (noise + self.variance) * np.exp(self.level + sum(c(inputs) for c in self.curves))
        variance = np.maximum(total - noise, _LEAST_SCALE**2 * noise)
        return np.sqrt(np.hypot(variance, self.error * total) if self.error else variance)


@dataclass(frozen=True, eq=False)
class LocationScale(Stored):
    plane: Plane
    coef_covariance: Array
    curves: tuple[Curve, ...] = ()
    scale: float | Spread = 1.0
    has_spread: bool = True  # if not, `scale` is only a unit

    def location_variance(self, rows: Rows) -> Array:
        """What the errors of the coefficients and curves add to the variance of each location."""
        centered = rows.covariates - self.plane.anchor
        variance = np.maximum(np.einsum("ij,ij->i", centered @ self.coef_covariance, centered), 0)
        return variance + sum(curve.variance(_inputs(rows)) for curve in self.curves)

    def __call__(self, rows: Rows) -> tuple[Array, Array | float]:
        location = self.plane(rows.covariates)
        if not self.curves and not isinstance(self.scale, Spread):
            return location, self.scale
        inputs = _inputs(rows)
        for curve in self.curves:
            location += curve(inputs)
        scale = self.scale(rows.sigma, inputs) if isinstance(self.scale, Spread) else self.scale
        return location, scale


@dataclass(frozen=True, eq=False)
class LinearFit:
    plane: Plane
    coef_covariance: Array
    variance: float  # of the true means about the plane

    def location_scale(self) -> LocationScale:
        scale = float(np.sqrt(self.variance)) or 1.0
        return LocationScale(self.plane, self.coef_covariance, (), scale, self.variance > 0)


def fit_plane(data: Training) -> tuple[LinearFit, Mask]:
    """REML without gross outliers. Also return which rows were used."""
    key = "plane", data.units, data.rows.covariates.shape[1]
    if key not in data.shared:
        data.shared[key] = _fit_plane(data.rows)
    return data.shared[key]


def _fit_plane(rows: Rows) -> tuple[LinearFit, Mask]:
    if rows.covariates.shape[1] == 0:
        kept = is_inlier(rows)
        return _reml(select(rows, kept)), kept
    fit, kept = _reml(rows), np.ones(len(rows), dtype=bool)
    # An outlier tilts the first fit, but not enough to hide itself.
    for _ in range(2):
        if ((inliers := is_inlier(fit.plane.residuals(rows))) == kept).all():
            break
        fit, kept = _reml(select(rows, inliers)), inliers
    return fit, kept


def fit_curves(linear: LinearFit, rows: Rows, dependence: Dependence) -> LocationScale:
    """Let the location and the scale of a linear fit bend, by turns."""
    rows = spaced_sample(rows, _MAX_CURVE_ROWS)
    inputs, noise = _inputs(rows), rows.sigma**2
    basis, residuals = Basis.of(rows.covariates), linear.plane.residuals(rows)
    fixed, (location_terms, scale_terms) = basis(rows.covariates).T, _terms(inputs, dependence)
    total = noise + linear.variance
    # The second round weighs the rows by the spread that the first one found.
    for _ in range(2):
        coef, curves, fitted = fit_additive(fixed, location_terms, residuals.x, 1 / total)
        bent, errors = linear, residuals
        if curves:
            errors = replace(residuals, x=residuals.x - fitted)
            variance = by_likelihood(RegressionData.of(errors, None), restricted=False)
            bent = replace(linear, plane=linear.plane + basis.plane(coef), variance=variance)
        result = replace(bent.location_scale(), curves=curves)
        if spread := _fit_spread(errors, bent.variance, scale_terms):
            result = replace(result, scale=spread, has_spread=True)
            total = noise + spread(rows.sigma, inputs) ** 2
        elif curves:
            total = noise + bent.variance
        else:
            break
    return result


def _fit_spread(errors: Rows, variance: float, terms: list[Term]) -> Spread | None:
    """A gamma regression of the squared errors. None if a constant scale does as well."""
    ratios = errors.x**2 / (errors.sigma**2 + variance)
    ones = np.ones((1, len(errors)))
    log_ratio: Array = np.zeros(len(errors))
    for _ in range(_MAX_SPREAD_STEPS):
        deviations = ratios * np.exp(-log_ratio) - 1
        # Heavy tails make squares noisier than the 2 of normal errors, and patterns less certain.
        precision = ones[0] / max(deviations.var(), 2)
        (level,), curves, fitted = fit_additive(ones, terms, log_ratio + deviations, precision)
        if not curves:
            return None
        if np.abs(fitted - log_ratio).max() < _SPREAD_TOLERANCE:
            break
        log_ratio = fitted.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
    return Spread(variance, float(level), curves, (errors.sigma.min(), errors.sigma.max()))


def _inputs(rows: Rows) -> list[Array]:
    return [np.log(rows.sigma), *rows.covariates.T]


def _terms(inputs: list[Array], dependence: Dependence) -> tuple[list[Term], list[Term]]:
    location, scale = [], []
    for column, values in enumerate(inputs):
        if column == 0 or len(inputs) - 1 <= _MAX_CURVED_COVARIATES:
            # The covariates' trends in location are in the plane already.
            if column > 0 or dependence.mean:
                location += terms_for(column, values, trend=column == 0, bends=True)
            if column > 0 or dependence.spread:
                scale += terms_for(column, values, trend=True, bends=True)
    return location, scale


def _reml(rows: Rows) -> LinearFit:
    basis = Basis.of(rows.covariates)
    data = RegressionData.of(rows, basis)
    variance = by_likelihood(data, restricted=True) if len(rows) > basis.size else 0.0
    fit = data.fit(1 / (data.variance + variance))
    return LinearFit(basis.plane(fit.coef), basis.slope_covariance(fit.covariance), variance)
