"""The size of a row and of its relatives, and a guess at the size of a row with no data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ..._stored import Stored
from ..data.sampling import robust_sd
from ..utils.arrays import Array
from .positions import Positions, by_level

# A size counts as at most this many robust standard deviations from the median, or this factor.
_SIZE_SDS, _SIZE_FACTOR = 5.0, 30.0
# A typical size comes from this many of the nearest places, and a guess from this many periods.
_NEAR_PLACES, _NEAR_PERIODS = 10, 4


@dataclass(frozen=True, eq=False)
class Sizes(Stored):
    """Splits a row's size into the typical one among its relatives, and the rest.

    Those are the rows of its unit: its series or finest group. Without units, they are its
    neighbours.
    """

    unit: int | None  # the column of the labels
    in_time: bool  # whether the rows of a unit follow each other
    center: float
    low: float  # this and the following are measured from the centre
    high: float
    of_units: Array  # the typical size of each; NaN if it has no row
    between_sd: float = 0.0
    within_sd: float = 0.0

    @classmethod
    def of(cls, at: Positions, unit: int | None, in_time: bool) -> tuple[Self, Positions]:
        """Also return the rows with typical sizes. In a series, tiny periods count for little."""
        center = float(np.nanmedian(at.size))
        known = at.size[is_known := ~np.isnan(at.size)] - center
        limit = max(_SIZE_SDS * robust_sd(known), np.log(_SIZE_FACTOR))
        size, label = np.clip(known, -limit, limit), at.label(unit)[is_known]
        weights = np.exp(-2 * size * in_time) * (label >= 0)
        with np.errstate(invalid="ignore"):
            of_units = np.bincount(label.clip(0), weights * size) / np.bincount(
                label.clip(0), weights
            )
        sizes = cls(unit, in_time, center, float(size.min()), float(size.max()), of_units)
        typical = sizes._typical(at, at)[is_known]
        if not (has_typical := ~np.isnan(typical)).any():
            return sizes, replace(at, typical_size=np.zeros(len(at)))
        # A row is a part of its own unit's mean, which a new row is not.
        df = max(has_typical.sum() - np.count_nonzero(~np.isnan(of_units)), 1)
        within, between = np.nansum((size - typical) ** 2) / df, np.nanmean(typical**2)
        sizes = replace(sizes, between_sd=float(between) ** 0.5, within_sd=float(within) ** 0.5)
        return sizes, sizes.placed(at, at)

    def placed(self, at: Positions, fitted: Positions) -> Positions:
        """Return the rows with typical sizes. In a new unit, only the row's own size tells."""
        typical = self._typical(at, fitted)
        reliability = self.between_sd**2 / (self.between_sd**2 + self.within_sd**2 or 1)
        alone = reliability * np.nan_to_num(self._own(at))
        return replace(at, typical_size=np.where(np.isnan(typical), alone, typical))

    def split(self, at: Positions) -> Array:
        """Return two columns for placed rows: the typical size, and the row's own less that."""
        return np.column_stack([at.typical_size, np.nan_to_num(self._own(at) - at.typical_size)])

    def guess(self, at: Positions, fitted: Positions) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the size that each row may have.

        In a series, it is that of the nearest periods, weighted by their precision.
        """
        typical = self._typical(at, fitted)
        sd = np.where(np.isnan(typical), np.hypot(self.between_sd, self.within_sd), self.within_sd)
        if self.in_time:
            near = self._in_near_periods(at, fitted)
            typical = np.where(np.isnan(near), typical, near)
        return self.center + np.nan_to_num(typical), sd

    def _own(self, at: Positions) -> Array:
        return np.clip(at.size - self.center, self.low, self.high)

    def _typical(self, at: Positions, fitted: Positions) -> Array:
        if self.unit is not None or not at.coordinates.shape[1]:
            return by_level(self.of_units, at.label(self.unit), np.nan)
        axes = slice(0, 1) if self.in_time else slice(-2, None)
        known, wanted = fitted.coordinates[:, axes], at.coordinates[:, axes]
        return _local_means(known, self._own(fitted), np.ones(len(known)), wanted, _NEAR_PLACES)

    def _in_near_periods(self, at: Positions, fitted: Positions) -> Array:
        is_relative = np.isin(fitted.label(self.unit), at.label(self.unit)) & (
            fitted.label(self.unit) >= 0
        )
        fitted = fitted[is_relative]
        times = np.concatenate([fitted.coordinates[:, 0], at.coordinates[:, 0]])
        # On a second axis, the series lie further apart than any two times.
        apart = 2 * np.ptp(times[~np.isnan(times)]) if not np.isnan(times).all() else 0.0
        known, wanted = (
            np.column_stack([each.coordinates[:, 0], (apart or 1) * each.label(self.unit)])
            for each in (fitted, at)
        )
        size = self._own(fitted)
        return _local_means(
            known, size, np.exp(-2 * size), wanted, _NEAR_PERIODS, 0.75 * (apart or 1)
        )


def _local_means(
    places: Array,
    values: Array,
    weights: Array,
    wanted: Array,
    n_nearest: int,
    reach: float = np.inf,
) -> Array:
    """Return a weighted mean of the values at the nearest places within `reach`, or else NaN.

    A place counts less with its distance, and nothing at that of the first one that is left out. So
    ties between distances do not matter.
    """
    means, is_placed = np.full(len(wanted), np.nan), ~np.isnan(wanted).any(axis=1)
    is_known = ~np.isnan(values + places.sum(axis=1))
    if not (is_known.any() and is_placed.any()):
        return means
    keys = places[is_known] @ np.array([1, 1j])[: places.shape[1]]
    _, first, site = np.unique(keys, return_index=True, return_inverse=True)
    totals = [
        np.append(np.bincount(site, each[is_known]), 0) for each in (weights * values, weights)
    ]
    tree = KDTree(places[is_known][first])
    distance, nearest = tree.query(wanted[is_placed], n_nearest + 1, distance_upper_bound=reach)
    farthest = np.where(distance < np.inf, distance, 0).max(axis=1, keepdims=True)
    width = np.where(distance[:, -1:] < np.inf, farthest, 2 * farthest)
    kernel = np.maximum(1 - distance / np.where(width > 0, width, 1), 0) ** 2
    with np.errstate(invalid="ignore"):
        means[is_placed] = np.divide(*((kernel * each[nearest]).sum(axis=1) for each in totals))
    return means
