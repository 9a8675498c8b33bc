"""A plane through the rows, which neither outliers nor far covariate values can tilt."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..data.rows import Rows, select
from ..data.sampling import spaced_sample
from ..data.summaries import is_inlier
from ..data.units import Training
from ..utils.arrays import Array, Mask
from .extremes import CovariateRange, far_groups
from .least_squares import Basis, Plane, RegressionData
from .location_scale import LocationScale
from .prior_variance import by_likelihood

# Rows with far covariate values are left out if they pull the plane by this many standard errors.
_LARGEST_PULL = 3


@dataclass(frozen=True, eq=False)
class LinearFit:
    plane: Plane
    coef_covariance: Array
    variance: float  # of the true means about the plane
    inliers: Mask  # the rows that it was fitted on
    covariate_range: CovariateRange | None = None

    def location_scale(self) -> LocationScale:
        return LocationScale(
            self.plane,
            self.coef_covariance,
            scale=float(np.sqrt(self.variance)) or 1.0,
            has_spread=self.variance > 0,
            covariate_range=self.covariate_range,
        )


def fit_plane(data: Training) -> tuple[LinearFit, Training]:
    """REML without gross outliers. Also return `data` less the rows that it does not hold for."""
    linear, subset = data.once("plane", partial(_fit_plane, data))
    return linear, subset or data


def typical_spread(rows: Rows) -> float:
    """The standard deviation of the true means, from a sample and without gross outliers."""
    rows = spaced_sample(rows)
    return float(np.sqrt(_reml(rows, is_inlier(rows)).variance))


def _fit_plane(data: Training) -> tuple[LinearFit, Training | None]:
    rows = data.rows
    if rows.covariates.shape[1] == 0:
        return _reml(rows, is_inlier(rows)), None
    left_out = np.zeros(len(rows), dtype=bool)
    if groups := far_groups(rows.covariates):
        left_out = _contradicting_rows(rows, groups)
    subset = data.subset(np.flatnonzero(~left_out)) if left_out.any() else None
    kept = (subset or data).rows
    covariate_range = CovariateRange.of(kept.covariates, rows.covariates[left_out])
    return replace(_robust_reml(kept), covariate_range=covariate_range), subset


def _contradicting_rows(rows: Rows, groups: list[tuple[int, Mask]]) -> Mask:
    """The groups of far values that a plane through the other rows does not predict."""
    near = ~np.any([members for _, members in groups], axis=0)
    contradicts = np.zeros(len(rows), dtype=bool)
    if np.count_nonzero(near) < max(len(rows) / 2, 2 * (rows.covariates.shape[1] + 1)):
        return contradicts  # too few rows to judge the others by
    fit = _robust_reml(rows[near])
    for column, members in groups:
        if fit.coef_covariance[column, column] == 0:
            continue  # the other rows say nothing of this column
        group = rows[members]
        variance, centered = group.sigma**2 + fit.variance, group.covariates - fit.plane.anchor
        lever = centered[:, column] / variance
        direction = lever @ centered
        error = np.sqrt(lever**2 @ variance + direction @ fit.coef_covariance @ direction)
        contradicts[members] |= abs(lever @ fit.plane.residuals(group).x) > _LARGEST_PULL * error
    return contradicts


def _robust_reml(rows: Rows) -> LinearFit:
    fit = _reml(rows, np.ones(len(rows), dtype=bool))
    # An outlier tilts the first fit, but not enough to hide itself.
    for _ in range(2):
        if ((inliers := is_inlier(fit.plane.residuals(rows))) == fit.inliers).all():
            break
        fit = _reml(rows, inliers)
    return fit


def _reml(rows: Rows, inliers: Mask) -> LinearFit:
    rows = select(rows, inliers)
    basis = Basis.of(rows.covariates)
    data = RegressionData.of(rows, basis)
    variance = by_likelihood(data, restricted=True) if len(rows) > basis.size else 0.0
    fit = data.fit(1 / (data.variance + variance))
    return LinearFit(
        basis.plane(fit.coef), basis.slope_covariance(fit.covariance), variance, inliers
    )
