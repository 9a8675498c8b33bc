"""The mean and spread of the true means, as functions of sigma and the covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.base import select
from .._core.prior_variance import by_likelihood
from .._core.regression import Basis, Plane, RegressionData
from .._core.rows import Array, Rows
from .._core.summaries import robust_sd, spaced_sample
from ._splines import Curve, Term, fit_additive, terms_for

_OUTLIER_DEVIATIONS = 8.0
_MAX_CURVE_ROWS = 50_000
_MAX_CURVED_COVARIATES = 10
# The least scale, as a multiple of sigma. It keeps 0.1% of a residual.
_LEAST_SCALE = 0.03


@dataclass(frozen=True, eq=False)
class Spread:
    """A scale ``s`` with ``sigma**2 + s**2 = (sigma**2 + variance) * exp(level + curves)``.

    The total variance is what the data measure and it is never near zero, so its log is stable
    where the log of ``s`` is not.
    """

    variance: float
    level: float
    curves: tuple[Curve, ...]
    sigma_range: tuple[float, float]

    def __call__(self, sigma: Array, inputs: list[Array]) -> Array:
        noise = np.clip(sigma, *self.sigma_range) ** 2
        total = (noise + self.variance) * np.exp(self.level + sum(c(inputs) for c in self.curves))
        return np.sqrt(np.maximum(total - noise, _LEAST_SCALE**2 * noise))


@dataclass(frozen=True, eq=False)
class LocationScale:
    plane: Plane
    curves: tuple[Curve, ...] = ()
    scale: float | Spread = 1.0
    has_spread: bool = True  # if not, `scale` is only a unit

    def __call__(self, rows: Rows) -> tuple[Array, Array | float]:
        location = self.plane(rows.covariates)
        if not self.curves and not isinstance(self.scale, Spread):
            return location, self.scale
        inputs = _inputs(rows)
        for curve in self.curves:
            location += curve(inputs)
        return location, self.scale(rows.sigma, inputs) if isinstance(
            self.scale, Spread
        ) else self.scale


def fit_plane(rows: Rows) -> tuple[Plane, float, Rows]:
    """REML without gross outliers. Return the plane, the prior variance and the rows used."""
    kept = rows
    if rows.covariates.shape[1] == 0:
        kept = _without_outliers(rows, rows)
    else:
        # An outlier tilts the first fit, but not enough to hide itself.
        for _ in range(2):
            kept = _without_outliers(rows, _reml(kept)[0].residuals(rows))
    return *_reml(kept), kept


def flat_frame(plane: Plane, variance: float) -> LocationScale:
    return LocationScale(plane, (), float(np.sqrt(variance)) or 1.0, variance > 0)


def fit_curves(plane: Plane, variance: float, rows: Rows) -> LocationScale:
    """Let the location and the scale of a plane's fit bend, by turns."""
    rows = spaced_sample(rows, _MAX_CURVE_ROWS)
    inputs, noise = _inputs(rows), rows.sigma**2
    basis, residuals = Basis.of(rows.covariates), plane.residuals(rows)
    fixed, (location_terms, scale_terms) = basis(rows.covariates).T, _terms(inputs)
    total = noise + variance
    for _ in range(2):
        coef, curves, fitted = fit_additive(fixed, location_terms, residuals.x, 1 / total)
        frame, errors, left = flat_frame(plane, variance), residuals, variance
        if curves:
            errors = replace(residuals, x=residuals.x - fitted)
            left = by_likelihood(RegressionData.of(errors, None), restricted=False)
            frame = replace(flat_frame(plane + basis.plane(coef), left), curves=curves)
        if spread := _fit_spread(errors, left, scale_terms):
            frame, total = (
                replace(frame, scale=spread, has_spread=True),
                noise + spread(rows.sigma, inputs) ** 2,
            )
        elif curves:
            total = noise + left
        else:
            break
    return frame


def _fit_spread(errors: Rows, variance: float, terms: list[Term]) -> Spread | None:
    """A gamma regression of the squared errors. None if a constant scale does as well."""
    ratios = errors.x**2 / (errors.sigma**2 + variance)
    ones = np.ones((1, len(errors)))
    log_ratio: Array = np.zeros(len(errors))
    for _ in range(6):
        deviations = ratios * np.exp(-log_ratio) - 1
        # Heavy tails make squares noisier than the 2 of normal errors, and patterns less certain.
        precision = ones[0] / max(deviations.var(), 2)
        (level,), curves, fitted = fit_additive(ones, terms, log_ratio + deviations, precision)
        if not curves:
            return None
        if np.abs(fitted - log_ratio).max() < 0.05:
            break
        log_ratio = fitted.clip(-30, 30)
    return Spread(variance, float(level), curves, (errors.sigma.min(), errors.sigma.max()))


def _inputs(rows: Rows) -> list[Array]:
    return [np.log(rows.sigma), *rows.covariates.T]


def _terms(inputs: list[Array]) -> tuple[list[Term], list[Term]]:
    location, scale = [], []
    for column, values in enumerate(inputs):
        if column == 0 or len(inputs) - 1 <= _MAX_CURVED_COVARIATES:
            # The covariates' trends in location are in the plane already.
            location += terms_for(column, values, trend=column == 0, bends=True)
            scale += terms_for(column, values, trend=True, bends=True)
    return location, scale


def _reml(rows: Rows) -> tuple[Plane, float]:
    basis = Basis.of(rows.covariates)
    data = RegressionData.of(rows, basis)
    variance = by_likelihood(data, restricted=True) if len(rows) > basis.size else 0.0
    return basis.plane(data.fit(1 / (data.variance + variance)).coef), variance


def _without_outliers(rows: Rows, residuals: Rows) -> Rows:
    sample = spaced_sample(residuals, 10_000).x
    limits = _OUTLIER_DEVIATIONS**2 * (residuals.sigma**2 + robust_sd(sample) ** 2)
    return select(rows, (residuals.x - np.median(sample)) ** 2 <= limits)
