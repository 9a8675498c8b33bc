"""The rules for normal means."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._core.base.rule import RescaledRule
from .._core.base.stack import rows_for
from .._core.data.rows import Rows, zeroed
from .._core.data.ties import Lattice
from .._core.mixtures.prior import DensityFloor, MixturePrior, posterior
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.regression.extremes import RowGroup
from .._core.regression.location_scale import LocationScale
from .._core.utils.arrays import Array, Mask, matrix_slices
from .._stored import Stored
from ..ensemble._cross_fit import CrossFit
from ..kernel._base import TweedieRule
from ..linear import _fay_herriot as linear
from ..linear._minimax_bayes import MinimaxRule
from ..linear._steinized import SubspaceRule
from ..linear._steps import StepRule
from ..noise._moderation import Moderator
from ..noise._stabilizing import Stabilizer
from .averaged import AveragedPosterior, prior_share
from .shift import floored_shift

# Larger tables need the speed, and rounding stays far below their statistical error.
_MAX_DOUBLE_PRECISION_ROWS = 200_000

# What an old ensemble may hold.
Inner = RescaledRule[
    StepRule
    | MinimaxRule
    | SubspaceRule
    | TweedieRule
    | linear.NormalPriorRule
    | linear.FayHerriotRule
]


def posterior_in_user_units(rule: RescaledRule[Any], rows: Rows, for_signs: bool) -> RowMixtures:
    """`for_signs` says that probabilities or draws will be taken from it, not a spread."""
    standard, rows = rule.standard, rule.units.standardize(rows)
    is_linear = isinstance(standard, linear.NormalPriorRule)
    result = (
        _normal_posterior(standard, rows, for_signs)
        if is_linear
        else standard.posterior(rows, for_signs)
    )
    return result.affine(rule.units.origin, rule.units.scale)


def count_components(rule: RescaledRule[Any]) -> int:
    averaged = getattr(rule.standard, "averaged", None)
    return max(rule.n_components, averaged.n_components if averaged else 1)


def _normal_posterior(rule: Any, rows: Rows, for_signs: bool) -> RowMixtures:
    if averaged := getattr(rule, "averaged", None):
        return averaged(rows, for_signs)
    center, blank = rule.plane(rows.covariates), rows.sigma == np.inf
    reliability = rule.prior_variance / (rule.prior_variance + rows.sigma**2)
    variance = rule.prior_variance / (1 + rule.prior_variance / rows.sigma**2)
    mean = center + reliability * np.where(blank, 0, rows.x - center)
    return RowMixtures.normal(mean, np.sqrt(variance))


class NormalPriorRule(linear.NormalPriorRule):
    averaged: AveragedPosterior | None


class FayHerriotRule(linear.FayHerriotRule):
    averaged: AveragedPosterior | None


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

    @property
    def main(self) -> BayesRule:
        return self

    @property
    def n_components(self) -> int:
        return max(len(self.prior.weights) + 1, self.averaged.n_components if self.averaged else 0)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        location, scale = self.location_scale(rows)
        sigma, share = rows.sigma / scale, prior_share(self.location_scale, rows)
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
        share = self.floor.prior_share(log_density, sigma) * prior_share(self.location_scale, rows)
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


class EstimatedModeRule(BayesRule):
    """Plug-in, except for signs where the estimated atom would decide them."""

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        # An atom beside zero gives every null row its sign, and without signal every row is null.
        models = cast(AveragedPosterior, self.averaged).state if for_signs else None
        if models and (models.has_null or models.flexible_share < 1):
            return super().posterior(rows, for_signs)
        return self._plug_in_posterior(rows)


@dataclass(frozen=True, eq=False)
class StackedRule(Stored):
    """A weighted mean of rules. Its posterior is a mixture of theirs."""

    weights: Array
    rules: tuple[Inner, ...]
    uses_covariates: tuple[bool, ...]
    left_out: tuple[int, ...]  # covariates that the rules see as zero
    for_posterior: StackedRule | None = None  # other weights, where the posterior has its own

    @property
    def n_components(self) -> int:
        return sum(map(count_components, (self.for_posterior or self).rules))

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        shifts, slopes = zip(*(rule.shift(part) for rule, part in self._with(rows)), strict=True)
        return self._average(shifts), self._average(slopes)

    def center(self, covariates: Array) -> Array:
        covariates = zeroed(covariates, self.left_out)
        pairs = zip(self.rules, self.uses_covariates, strict=True)
        return self._average(
            [rule.center(covariates if uses else covariates[:, :0]) for rule, uses in pairs]
        )

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        stack = self.for_posterior or self
        parts = [posterior_in_user_units(rule, part, for_signs) for rule, part in stack._with(rows)]
        return RowMixtures.blend(parts, stack.weights.tolist())

    def _with(self, rows: Rows) -> list[tuple[Any, Rows]]:
        rows = replace(rows, covariates=zeroed(rows.covariates, self.left_out))
        pairs = zip(self.rules, self.uses_covariates, strict=True)
        return [(rule, rows_for(uses, rows)) for rule, uses in pairs]

    def _average(self, values: Sequence[Array]) -> Array:
        return self.weights @ np.array(values)


@dataclass(frozen=True, eq=False)
class ResidualRule(Stored):
    prediction: CrossFit
    residual_rule: Inner

    @property
    def n_components(self) -> int:
        return count_components(self.residual_rule)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        return self.residual_rule.shift(rows.residuals(self.prediction(rows)))

    def center(self, covariates: Array) -> Array:
        return self.prediction.average(covariates) + self.residual_rule.center(covariates[:, :0])

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        prediction = self.prediction(rows)
        residuals = _residuals(rows, prediction)
        return posterior_in_user_units(self.residual_rule, residuals, for_signs).affine(
            prediction, 1.0
        )


def _residuals(rows: Rows, prediction: Array) -> Rows:
    offset = prediction if rows.offset is None else rows.offset + prediction
    return replace(rows.residuals(prediction), offset=offset)


@dataclass(frozen=True, eq=False)
class ModeratedRule(Stored):
    """A rule that sees the moderated rows under its own assumption about their noise."""

    moderator: Moderator
    noise: str
    inner: Inner

    @property
    def n_components(self) -> int:
        return count_components(self.inner)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        return self.inner.shift(_as_seen(self.moderator, self.noise, rows))

    def center(self, covariates: Array) -> Array:
        return self.inner.center(covariates)

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        return posterior_in_user_units(
            self.inner, _as_seen(self.moderator, self.noise, rows), for_signs
        )


def _as_seen(moderator: Moderator, noise: str, rows: Rows) -> Rows:
    if noise.startswith("student"):
        return moderator.with_total_df(rows)
    sigma = moderator.pooled_sigma(rows) if noise == "prior" else rows.sigma
    return replace(rows, sigma=sigma, df=None, stated_sigma=None, prior_sigma=None)


@dataclass(frozen=True, eq=False)
class StabilizedRule(Stored):
    stabilizer: Stabilizer
    inner: Inner
    uses_covariates: bool
    has_posterior: bool
    lattice: Lattice  # of the stabilised rows

    @property
    def n_components(self) -> int:
        return count_components(self.inner)

    def stable_rows(self, rows: Rows) -> Rows:
        return rows_for(self.uses_covariates, self.stabilizer.stabilize(rows))

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        stable, function = self.stable_rows(rows), self.stabilizer.function
        estimate, slope = self._estimate(stable)
        stretch = np.sqrt(function(estimate)) * stable.sigma / rows.sigma
        return estimate - rows.x, (1 + slope) * stretch - 1

    def risk(self, rows: Rows, upper_bound: bool) -> Array:
        """Stein's identity for a variance that follows `x`. It is approximate for small counts."""
        stable, function = self.stable_rows(rows), self.stabilizer.function
        estimate, slope = (
            self._estimate(stable)[0],
            self.lattice.stein_terms(self.inner.shift, stable)[1],
        )
        own, shrunk = np.sqrt(function(rows.x)), np.sqrt(function(estimate))
        return (estimate - rows.x) ** 2 + stable.sigma**2 * own * (2 * (1 + slope) * shrunk - own)

    def center(self, covariates: Array) -> Array:
        covariates = covariates if self.uses_covariates else covariates[:, :0]
        mean, sd = self.inner.center(covariates), np.zeros(len(covariates))
        if self.has_posterior and not self.stabilizer.function.is_constant:
            for block in matrix_slices(len(mean), self.n_components):
                blank = Rows(x=mean[block], sigma=sd[block] + np.inf, covariates=covariates[block])
                sd[block] = np.sqrt(posterior_in_user_units(self.inner, blank, False).variance())
        return self.stabilizer.function.restored_mean(mean, sd)

    def _estimate(self, stable: Rows) -> tuple[Array, Array]:
        shift, slope = self.inner.shift(stable)
        # The mean does not transform, but by Tweedie's formula the slope gives the variance too.
        sd = stable.sigma * np.sqrt(np.maximum(1 + slope, 0))
        return self.stabilizer.function.restored_mean(stable.x + shift, sd), slope
