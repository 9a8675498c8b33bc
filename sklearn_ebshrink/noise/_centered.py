"""The noise models by which moderated estimates and means take centres from related rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from .._core.base.centered import (
    BayesNoise,
    Blendable,
    GivenNoise,
    GivenPrior,
    PriorRule,
    log_or_nan,
)
from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker
from .._core.bayes.rule import BayesRule, fit_bayes_rule
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Centers, Rows
from .._core.likelihoods.base import Dependence, Likelihood, Normal, Training
from .._core.noise.variance_prior import VariancePrior
from .._core.regression.location_scale import STANDARD
from .._core.related.noise_scale import SampleVariances
from .._core.utils.arrays import Array, Mask
from ._moderation import Moderator
from ._pooling import CANDIDATES, MeansRule
from ._restoring import RestoredDistribution, StabilizedRule
from ._stabilizing import Stabilizer

# The groups' variances scatter as those of skewed values do if their prior has fewer degrees of
# freedom than the first number, and as those of normal values do from the second on.
_SKEWED_DF, _NORMAL_DF = 10, 40
# Tails may be heavy from the first excess kurtosis on, and clearly are from the second.
_HEAVY_TAILS = (0.5, 2.0)


class ModeratedNoise(BayesNoise):
    """One of the models of `ModeratedShrinker`.

    `plain_rows` gives the rows as that model has them. A `moderator` serves rows with a noise
    scale.
    """

    def __init__(
        self,
        weight: float,
        plain: PriorRule,
        plain_rows: Callable[[Rows], Rows],
        likelihood: Likelihood,
        dependence: Dependence,
        moderator: Moderator | None,
    ) -> None:
        self.name, self.weight, self.plain = type(likelihood).__name__, weight, plain
        self._plain_rows, self.moderator = plain_rows, moderator
        self.likelihood, self.dependence, self.size_may_predict = (
            likelihood,
            dependence,
            dependence.mean,
        )

    def plain_rows(self, rows: Rows) -> Rows:
        return self._plain_rows(rows)

    def seen(self, rows: Rows) -> Rows:
        if self.moderator is None:
            return self.plain_rows(rows)
        relative, expected = _relative_to_expected(rows)
        moderated = self.moderator.moderate(relative)
        is_normal = isinstance(self.likelihood, Normal)
        seen = (self.moderator.with_one_variance if is_normal else self.moderator.with_total_df)(
            moderated
        )
        return replace(seen, sigma=expected * seen.sigma)


def moderated_ratios(rows: Rows) -> SampleVariances:
    """Return each moderated row's own variance, over what the plain fit expects."""
    relative = _relative_to_expected(rows)[0]
    return SampleVariances(relative.sigma**2, cast(Array, rows.df))


def moderator_at_scales(rows: Rows) -> Moderator:
    return Moderator.of(in_standard_order(_relative_to_expected(rows)[0]))


def _relative_to_expected(rows: Rows) -> tuple[Rows, Array]:
    """Return the rows with their stated sigma over the expected one, and that."""
    expected = cast(Array, rows.prior_sigma) * (1 if rows.noise_scale is None else rows.noise_scale)
    return replace(
        rows, sigma=cast(Array, rows.stated_sigma) / expected
    ).without_covariates(), expected


class PooledNoise(BayesNoise):
    """One of the candidates of `StabilizedShrinker` whose variance does not follow the mean.

    `scaled` is `rule` for rows with a noise scale, or `rule` itself if they have none.
    """

    def __init__(self, rule: MeansRule, scaled: MeansRule, index: int) -> None:
        self.rule, self.scaled, self.index, self.weight = (
            rule,
            scaled,
            index,
            float(rule.weights[index]),
        )
        self.name, self.plain = CANDIDATES[index].removesuffix("_curves"), rule.pooled[index].rule
        moderated = scaled.pooled[-1].noise.within
        assert isinstance(moderated, VariancePrior)
        ends = np.log([_SKEWED_DF, _NORMAL_DF])
        self.freedom = float(np.interp(np.log(max(moderated.df, 1)), ends, [0, 1]))

    def fit_rule(self, data: Training) -> BayesRule:
        """Average a normal prior with one of any shape.

        Under a pooled variance, the second would copy noise that is skewed or takes few values. So
        it has weight only as far as the groups' values look normal, and the residuals have heavy
        tails.
        """
        normal = fit_bayes_rule(data, STANDARD, any_shape=False, zeros=False, robust=False)
        share = self.freedom * np.interp(_excess_kurtosis(data.rows), _HEAVY_TAILS, [0, 1])
        if not share:
            return normal
        shaped = fit_bayes_rule(data, STANDARD, any_shape=True, zeros=False)
        if share == 1:
            return shaped
        return replace(
            shaped,
            priors=(*normal.priors, *shaped.priors),
            weights=np.append((1 - share) * normal.weights, share * shaped.weights),
            floor=replace(shaped.floor, log_mass=shaped.floor.log_mass + np.log(share)),
        )

    def plain_rows(self, rows: Rows) -> Rows:
        return self.rule.pooled[self.index].plain_rows(replace(rows, noise_scale=None))

    def seen(self, rows: Rows) -> Rows:
        return self.scaled.pooled[self.index].plain_rows(rows)

    def serves(self, rows: Rows) -> Mask:
        return super().serves(rows) & _is_within(rows, self.rule.stabilized.stabilizer)

    def sizes(self, rows: Rows) -> Array:
        return _sizes_of_samples(rows) + (
            0 if rows.noise_scale is None else np.log(rows.noise_scale)
        )

    def posterior(self, rows: Rows, prior: RescaledRule[BayesRule], centers: Centers) -> Blendable:
        around = rows.without_covariates().with_centers(centers)
        posterior = self.scaled.pooled[self.index].distribution(around, prior)
        return self.scaled.restored(self.index, posterior, rows)

    def plain_posterior(self, rows: Rows) -> Blendable:
        return self.rule.posterior(self.index, replace(rows, noise_scale=None))


class StabilizedNoise(BayesNoise):
    """Normal noise on the scale where the variance does not follow the mean."""

    name = CANDIDATES[-1]

    def __init__(self, rule: StabilizedRule, weight: float, follows_size: bool) -> None:
        self.rule, self.weight, self.plain = rule, weight, rule.shrinker._posterior_rule
        self.follows_size = follows_size

    def seen(self, rows: Rows) -> Rows:
        return self.rule.stable_rows(rows)

    def serves(self, rows: Rows) -> Mask:
        return super().serves(rows) & _is_within(rows, self.rule.stabilizer)

    def sizes(self, rows: Rows) -> Array:
        return super().sizes(rows) if self.follows_size else _sizes_of_samples(rows)

    def posterior(self, rows: Rows, prior: RescaledRule[BayesRule], centers: Centers) -> Blendable:
        stable = prior.distribution(self.seen(rows).without_covariates().with_centers(centers))
        return RestoredDistribution(stable, self.rule.function)

    def plain_posterior(self, rows: Rows) -> Blendable:
        return RestoredDistribution(self.plain.distribution(self.seen(rows)), self.rule.function)


class StabilizedGivenNoise(GivenNoise):
    """The same with a shrinker of the user's."""

    def __init__(self, shrinker: BaseShrinker, stabilizer: Stabilizer) -> None:
        self.shrinker, self.stabilizer = shrinker, stabilizer

    def seen(self, rows: Rows) -> Rows:
        return self.stabilizer.stabilize(rows)

    def means(self, rows: Rows, prior: GivenPrior, centers: Centers) -> Array:
        return self.stabilizer.function.restore(super().means(rows, prior, centers))

    def posterior(self, rows: Rows, prior: GivenPrior, centers: Centers) -> Blendable:
        return RestoredDistribution(
            prior.distribution(self.seen(rows), centers), self.stabilizer.function
        )


def noise_of_means(rule: MeansRule, scaled: MeansRule, follows_size: bool) -> list[BayesNoise]:
    """Return a noise model for each candidate that has weight."""
    models: list[BayesNoise] = [
        PooledNoise(rule, scaled, index) for index in range(len(rule.pooled))
    ]
    if weight := float(rule.weights[-1]):
        models.append(StabilizedNoise(rule.stabilized, weight, follows_size))
    return [each for each in models if each.weight]


def _excess_kurtosis(rows: Rows) -> float:
    """Return that of the rows' distances from their centres, in standard deviations."""
    assert rows.centers is not None
    squares, noise, spread = (
        (rows.x - rows.centers.mean) ** 2,
        rows.total_sigma**2,
        rows.centers.spread**2,
    )
    own = max(np.sum(squares / noise - 1) / np.sum(spread / noise), 0)
    squares /= noise + own * spread
    return float(np.mean(squares**2) / (np.mean(squares) ** 2 or 1) - 3)


def _sizes_of_samples(rows: Rows) -> Array:
    return -log_or_nan(np.where(rows.sigma < np.inf, rows.samples[1], 0)) / 2


def _is_within(rows: Rows, stabilizer: Stabilizer) -> Mask:
    """Return which rows keep to the bounds that the fit found. New ones may not."""
    low, high = stabilizer.function.bounds
    return (rows.sigma == np.inf) | ~((rows.x < low) | (rows.x > high))
