"""A normal prior of their own, for groups of rows that the table's prior would harm."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core.data.rows import Rows
from .._core.data.sampling import covering_sample
from .._core.data.units import Training
from .._core.regression.extremes import RowGroup, rare_groups
from .._core.regression.linear_fit import LinearFit, fit_level
from .._core.regression.location_scale import LocationScale
from .._core.utils.arrays import Array, Mask
from .._stored import Stored

# Fewer rows cannot show a spread. Far ones then stay at their `x`.
_LEAST_ROWS = 8
# What a rare group's own prior must add to its log-likelihood: two parameters, and many groups.
_LEAST_GAIN = 4.0
# A group with more than this share of the rows sways the fit enough to look after itself.
_MAX_SHARE = 0.1
_MAX_CHECKED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class OwnPrior(Stored):
    """A normal prior about the table's location plus `offset`, for the members of a group."""

    group: RowGroup
    is_far: bool  # if so, the group's own covariate says nothing, and counts as typical
    offset: float = 0.0
    variance: float = 0.0
    offset_variance: float = 0.0

    def fitted(self, rows: Rows, location_scale: LocationScale) -> OwnPrior:
        residuals = rows.residuals(self._location(rows, location_scale))
        fit = fit_level(residuals)
        total = fit.variance + float(np.median(rows.sigma)) ** 2
        # One standard error more, since too narrow a prior is what does harm.
        variance = fit.variance + total * np.sqrt(2 / len(rows))
        return replace(
            self,
            offset=fit.plane.value_at_anchor,
            variance=variance,
            offset_variance=total / len(rows),
        )

    def posterior(self, rows: Rows, location_scale: LocationScale) -> tuple[Array, Array, Array]:
        """The mean, the variance and the share by which each row is shrunk."""
        location = self._location(rows, location_scale) + self.offset
        shrinkage = 1 / (1 + self.variance / rows.sigma**2)
        kept = np.where(rows.sigma < np.inf, (1 - shrinkage) * (rows.x - location), 0)
        error = self.offset_variance + (
            0 if self.is_far else location_scale.location_variance(rows)
        )
        return location + kept, shrinkage * (self.variance + shrinkage * error), shrinkage

    def _location(self, rows: Rows, location_scale: LocationScale) -> Array:
        if self.is_far and location_scale.covariate_range:
            typical = location_scale.plane.anchor
            covariates = location_scale.covariate_range.plausible(rows.covariates, typical)
            covariates[:, self.group.columns] = typical[self.group.columns]
            rows = replace(rows, covariates=covariates)
        return location_scale(rows)[0]


def far_priors(linear: LinearFit, location_scale: LocationScale) -> list[OwnPrior]:
    return [
        OwnPrior(group, is_far=True).fitted(rows, location_scale)
        for group, rows in linear.left_out
        if len(rows) >= _LEAST_ROWS
    ]


def rare_priors(
    data: Training, location_scale: LocationScale, log_density: Callable[[Rows], Array]
) -> list[OwnPrior]:
    """For the rare groups that a normal prior explains better than `log_density` does."""
    if data.rows.covariates.shape[1] == 0:
        return []
    rows, groups = data.once("rare groups", partial(_rare_groups, data.rows))
    if not groups:
        return []
    residuals, shared, priors = rows.x - location_scale(rows)[0], log_density(rows), []
    for group, members in groups:
        noise = rows.sigma[members] ** 2
        weights = 1 / (noise + np.median(noise))
        squares = (residuals[members] - np.average(residuals[members], weights=weights)) ** 2
        total = noise + max(np.average(squares - noise, weights=weights**2), 0)
        own = -0.5 * (squares / total + np.log(2 * np.pi * total))
        if np.sum(own - shared[members]) > _LEAST_GAIN:
            priors.append(OwnPrior(group, is_far=False).fitted(rows[members], location_scale))
    return priors


def with_members(priors: Sequence[OwnPrior], rows: Rows) -> Iterator[tuple[OwnPrior, Mask]]:
    """Each prior that has rows here. A row belongs to the first group that holds it."""
    free = np.ones(len(rows), dtype=bool)
    for prior in priors:
        if (members := free & prior.group(rows.covariates)).any():
            free &= ~members
            yield prior, members


def _rare_groups(rows: Rows) -> tuple[Rows, list[tuple[RowGroup, Mask]]]:
    """The rows that are in any group, and each group's among them."""
    rows = covering_sample(rows, _MAX_CHECKED_ROWS)
    masks = {group: group(rows.covariates) for group in rare_groups(rows.covariates)}
    masks = {
        g: mask for g, mask in masks.items() if _LEAST_ROWS <= mask.sum() <= _MAX_SHARE * len(rows)
    }
    in_any = np.any([np.zeros(len(rows), dtype=bool), *masks.values()], axis=0)
    return rows[in_any], [(group, mask[in_any]) for group, mask in masks.items()]
