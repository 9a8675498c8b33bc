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
from .extremes import CovariateRange, RowGroup, far_groups
from .least_squares import Basis, Plane, RegressionData
from .location_scale import LocationScale
from .prior_variance import by_likelihood

# Rows with far covariate values are left out if they pull the plane by this many standard errors.
_LARGEST_PULL = 3
# A plane through a lesser share of the rows does not speak for the table.
_LEAST_NEAR_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class LinearFit:
    plane: Plane
    coef_covariance: Array
    variance: float  # of the true means about the plane
    inliers: Mask  # the rows that it was fitted on
    covariate_range: CovariateRange | None = None
    left_out: tuple[RowGroup, ...] = ()  # far groups that contradict it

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


def fit_level(rows: Rows) -> LinearFit:
    """The same with no covariates, on a sample."""
    rows = spaced_sample(rows.without_covariates())
    return _reml(rows, is_inlier(rows))


def _fit_plane(data: Training) -> tuple[LinearFit, Training | None]:
    rows = data.rows
    if rows.covariates.shape[1] == 0:
        return _reml(rows, is_inlier(rows)), None
    groups = contradicting_groups(rows, far_groups(rows.covariates))
    subset, covariate_range = without_groups(data, groups)
    linear = replace(
        _robust_reml(subset.rows), covariate_range=covariate_range, left_out=tuple(groups)
    )
    return linear, subset if groups else None


def without_groups(data: Training, groups: list[RowGroup]) -> tuple[Training, CovariateRange]:
    """The other rows, and the range of their covariates."""
    covariates = data.rows.covariates
    if not groups:
        return data, CovariateRange.of(covariates, covariates[:0])
    left_out = np.any([group(covariates) for group in groups], axis=0)
    subset = data.subset(np.flatnonzero(~left_out))
    return subset, CovariateRange.of(subset.rows.covariates, covariates[left_out])


def contradicting_groups(rows: Rows, groups: list[RowGroup]) -> list[RowGroup]:
    """The groups of far values that a plane through the other rows does not predict."""
    if not groups:
        return []
    near = ~np.any([group(rows.covariates) for group in groups], axis=0)
    if near.sum() < max(_LEAST_NEAR_SHARE * len(rows), 2 * (rows.covariates.shape[1] + 1)):
        return []  # too few rows to judge the others by
    fit = _robust_reml(rows[near])

    def contradicts(group: RowGroup) -> bool:
        (column,), members = group.columns, rows[group(rows.covariates)]
        if fit.coef_covariance[column, column] == 0:
            return False  # the other rows say nothing of this column
        variance, centered = members.sigma**2 + fit.variance, members.covariates - fit.plane.anchor
        lever = centered[:, column] / variance
        direction = lever @ centered
        error = np.sqrt(lever**2 @ variance + direction @ fit.coef_covariance @ direction)
        return abs(lever @ fit.plane.residuals(members).x) > _LARGEST_PULL * error

    return list(filter(contradicts, groups))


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
