"""Letting the location and the scale of a linear fit bend."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.rows import Rows, select
from ..data.sampling import covering_sample
from ..data.units import Dependence, Training
from ..utils.arrays import Array
from ..utils.parallel import map_blocks
from .least_squares import Basis, RegressionData
from .linear_fit import LinearFit
from .location_scale import LocationScale, Spread, curve_inputs
from .prior_variance import by_likelihood
from .splines import Term, fit_additive, terms_for

# More rows would hardly change curves of a dozen knots.
_MAX_CURVE_ROWS = 50_000
# The gamma regression stops after this many steps, or when no log variance moves by this much.
_MAX_SPREAD_STEPS, _SPREAD_TOLERANCE = 6, 0.05
# Its steps overshoot where the variance is far too low, and would take long to come back.
_LONGEST_SPREAD_STEP = 2


def fit_curves(linear: LinearFit, data: Training) -> LocationScale:
    return data.once("curves", partial(_fit_curves, linear, data))


def _fit_curves(linear: LinearFit, data: Training) -> LocationScale:
    rows = select(data.rows, linear.inliers)
    sample = covering_sample(rows, _MAX_CURVE_ROWS)
    result = _bend(linear, sample, data.dependence)
    if result.curves and rows.covariates.shape[1] and len(sample) < len(rows):
        return _with_plane_from(rows, result)
    return result


def _bend(linear: LinearFit, rows: Rows, dependence: Dependence) -> LocationScale:
    """Fit the location and the scale by turns."""
    inputs, noise = curve_inputs(rows), rows.sigma**2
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
        log_ratio = log_ratio + (fitted - log_ratio).clip(
            -_LONGEST_SPREAD_STEP, _LONGEST_SPREAD_STEP
        )
    return Spread(variance, float(level), curves, (errors.sigma.min(), errors.sigma.max()))


def _terms(inputs: list[Array], dependence: Dependence) -> tuple[list[Term], list[Term]]:
    location, scale = [], []
    for column, values in enumerate(inputs):
        terms = terms_for(column, values)
        if column > 0:  # a straight trend is in the plane already
            location += [term for term in terms if not term.is_straight]
        elif dependence.mean:
            location += terms
        if column > 0 or dependence.spread:
            scale += terms
    return location, scale


def _with_plane_from(rows: Rows, fit: LocationScale) -> LocationScale:
    """Curves can do with a sample, but a small category's coefficient needs all its rows."""
    errors = map_blocks(lambda part: part.x - fit(part)[0], rows)
    total_sd = map_blocks(lambda part: np.hypot(part.sigma, fit.has_spread * fit(part)[1]), rows)
    basis = Basis.of(rows.covariates)
    data = RegressionData.of(Rows(errors, total_sd, rows.covariates), basis)
    step = data.fit(1 / data.variance)
    covariance = basis.slope_covariance(step.covariance)
    return replace(fit, plane=fit.plane + basis.plane(step.coef), coef_covariance=covariance)
