"""Bayes' rule under a fitted mixture prior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core.data.rows import Rows
from .._core.data.units import Training
from .._core.mixtures.floor import DensityFloor
from .._core.mixtures.likelihood import PriorFit
from .._core.mixtures.prior import MixturePrior, normalize_logs, posterior
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.mixtures.shift import floored_shift
from .._core.mixtures.student import mixed_log_likelihoods, noise_nodes
from .._core.posteriors.averaged import AveragedPosterior
from .._core.regression.extremes import RowGroup
from .._core.regression.location_scale import LocationScale
from .._core.utils.arrays import Array, Mask
from .._stored import Stored

# Larger tables need the speed, and rounding stays far below their statistical error.
_MAX_DOUBLE_PRECISION_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class BayesRule(Stored):
    """The posterior when ``(mu - location) / scale`` follows `prior`."""

    prior: MixturePrior
    floor: DensityFloor
    location_scale: LocationScale
    n_training_rows: int
    averaged: AveragedPosterior | None = None  # without it, the prior is taken as known
    on_true_sigma: bool = False
    least_sigma: float = 0.0  # more precise rows see the prior blurred, by what they lack of it
    own_priors: tuple[OwnPrior, ...] = ()

    @staticmethod
    def of(
        fit: PriorFit,
        floor: DensityFloor,
        location_scale: LocationScale,
        data: Training,
        *,
        any_shape: bool,
    ) -> BayesRule:
        averaged = AveragedPosterior.of(data, location_scale, any_shape=any_shape, robust=True)
        on_true_sigma = data.dependence.on_true_sigma
        return BayesRule(
            fit.prior,
            floor,
            location_scale,
            len(data.rows),
            averaged,
            on_true_sigma,
            fit.least_sigma,
        )

    @property
    def n_components(self) -> int:
        return max(len(self.prior.weights) + 1, self.averaged.n_components if self.averaged else 0)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        location, scale = self.location_scale(rows)
        sigma, share = rows.sigma / scale, self.location_scale.prior_share(rows)
        if sigma.min() < self.least_sigma:
            # Blur and noise add up in the marginal density, and Tweedie's formula scales its slope.
            share = share * np.minimum(sigma / self.least_sigma, 1) ** 2
            sigma = np.maximum(sigma, self.least_sigma)
        standard = replace(rows, x=(rows.x - location) / scale, sigma=sigma)
        rough = self.n_training_rows > _MAX_DOUBLE_PRECISION_ROWS
        shift, slope = floored_shift(self.prior, self.floor, standard, self.on_true_sigma, rough)
        shift, slope = share * scale * shift, share * slope
        for own, members in self._own_members(rows):
            residuals = own.residuals(rows[members], self.location_scale)[0]
            shift[members], slope[members] = own.rule.shift(residuals)
        return shift, slope

    def log_density(self, rows: Rows) -> Array:
        """The floored marginal density of `x`."""
        location, scale = self.location_scale(rows)
        x, sigma = (rows.x - location) / scale, rows.sigma / scale
        nodes = noise_nodes(sigma, rows.df, self.on_true_sigma)
        logs = mixed_log_likelihoods(self.prior.means, self.prior.scales, x, nodes)
        log_density = normalize_logs(logs + np.log(self.prior.weights)[:, np.newaxis])[1]
        return np.maximum(log_density, self.floor.log_density(sigma)) - np.log(scale)

    def center(self, covariates: Array) -> Array:
        blank = np.full(len(covariates), np.inf)
        rows = Rows(np.zeros(len(blank)), blank, covariates)
        location, scale = self.location_scale(rows)
        center = location + scale * self.prior.mean
        for own, members in self._own_members(rows):
            residuals, location = own.residuals(rows[members], self.location_scale)
            center[members] = location + own.rule.center(residuals.covariates)
        return center

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        shared = self.averaged(rows, for_signs) if self.averaged else self._plug_in_posterior(rows)
        parts, shares = [], []
        for own, members in self._own_members(rows):
            residuals, location = own.residuals(rows, self.location_scale)
            parts.append(own.rule.posterior(residuals, for_signs).affine(location, 1.0))
            shares.append(1.0 * members)
        return RowMixtures.blend([shared, *parts], [1 - sum(shares), *shares]) if parts else shared

    def _own_members(self, rows: Rows) -> Iterator[tuple[OwnPrior, Mask]]:
        """Each own prior that has rows here. A row belongs to the first group that holds it."""
        free = np.ones(len(rows), dtype=bool)
        for own in self.own_priors:
            if (members := free & own.group(rows.covariates)).any():
                free &= ~members
                yield own, members

    def _plug_in_posterior(self, rows: Rows) -> RowMixtures:
        location, scale = self.location_scale(rows)
        x, sigma = (rows.x - location) / scale, rows.sigma / scale
        mixtures, log_density = posterior(self.prior, x, sigma)
        if rows.covariates.shape[1]:
            # An error in the location passes into the estimate as far as the row is shrunk.
            shrinkage = np.clip(1 - mixtures.variance() / sigma**2, 0, 1)
            added = shrinkage**2 * self.location_scale.location_variance(rows) / scale**2
            mixtures = replace(mixtures, scales=np.sqrt(mixtures.scales**2 + added))
        share = self.floor.prior_share(log_density, sigma) * self.location_scale.prior_share(rows)
        if (far := share < 1).any():
            flat = RowMixtures.normal(np.where(far, x, 0), np.where(far, sigma, 1))
            mixtures = RowMixtures.blend([mixtures, flat], [share, 1 - share])
        return mixtures.affine(location, scale)


@dataclass(frozen=True, eq=False)
class OwnPrior(Stored):
    """A rule for what the table's location leaves, for the members of a group."""

    group: RowGroup
    rule: BayesRule

    def residuals(self, rows: Rows, table: LocationScale) -> tuple[Rows, Array]:
        return group_residuals(self.group, rows, table)


def group_residuals(group: RowGroup, rows: Rows, table: LocationScale) -> tuple[Rows, Array]:
    """The rows less their location, and that location. The group's covariates are left to it."""
    typical, covariates = table.plane.anchor, rows.covariates.copy()
    if table.covariate_range:
        covariates = table.covariate_range.plausible(covariates, typical)
    covariates[:, group.columns] = typical[group.columns]
    location = table(replace(rows, covariates=covariates))[0]
    return Rows(rows.x - location, rows.sigma, rows.covariates[:, group.columns]), location
