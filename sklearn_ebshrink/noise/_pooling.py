"""Means of groups: pooled, moderated and mean-dependent variances, weighed in one rule.

Rows have their `n` and their `stated_sigma`, and as sigma the one that the variance function gives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.base.centered import PriorRule
from .._core.base.rule import RescaledRule, stein_risk
from .._core.bayes.own_priors import OwnPriors, fit_with_own_priors
from .._core.bayes.rule import BayesRule, fit_bayes_rule
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, Units, is_noisy, select, zeroed
from .._core.data.sampling import spaced_sample
from .._core.likelihoods.base import Training
from .._core.mixtures.prior import OUTLIER_ROWS
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.groups import GroupMoments, GroupNoise
from .._core.posteriors.part import Part, Request
from .._core.regression.fitting import LinearFit, fit_curves
from .._core.tuning.weighing import Weighing, weigh
from .._core.utils.arrays import BLOCK_ENTRIES, Array, Mask
from .._core.utils.parallel import map_blocks
from .._stored import Stored
from ._restoring import Blend, RestoredDistribution, StabilizedRule, within_bounds

# The first is the random intercept of a mixed model. The last is a `StabilizedRule`.
CANDIDATES = ("pooled", "pooled_curves", "moderated", "stabilized")
# The usual two standard errors. Less is not safe: the fit has seen the values that are left out,
# and their stand-ins have no skew, both of which flatter the flexible candidates.
_SE_PENALTY = 2.0


def moments_of(rows: Rows) -> GroupMoments:
    """Return those of the rows' values, with any noise scale taken out of their spread."""
    own, size = rows.samples
    own = own if rows.noise_scale is None else own / rows.noise_scale
    return GroupMoments.of_summaries(rows.x, np.where(rows.sigma < np.inf, own, np.inf), size)


@dataclass(frozen=True, eq=False)
class PooledRule(Stored):
    """A normal prior, under a variance that does not follow the mean.

    Its estimate is linear in `x`, so no skew in the values can bias it. Among means of a few
    values an outlier is mostly noise, so a group is left alone only if its own values agree on it.
    """

    noise: GroupNoise
    rule: RescaledRule[OwnPriors]
    left_out: tuple[int, ...]  # covariates that it sees as zero
    outlier_share: float

    @property
    def n_components(self) -> int:
        return self.rule.n_components + 1

    @property
    def is_flat(self) -> bool:
        """Whether the groups vary no more than their noise."""
        prior = self.rule.standard.main.location_scale
        return not (prior.has_spread or prior.curves)

    def plain_rows(self, rows: Rows) -> Rows:
        sigma = self.noise.sigma(moments_of(rows))
        sigma = sigma if rows.noise_scale is None else sigma * rows.noise_scale
        covariates = zeroed(rows.covariates, self.left_out)
        return replace(rows, sigma=sigma, covariates=covariates, stated_sigma=None, n=None)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        plain = self.plain_rows(rows)
        shift, slope = self.rule.shift(plain)
        share = self._prior_share(rows, plain.sigma, shift, slope)
        return share * shift, share * slope

    def distribution(self, rows: Rows, prior: PriorRule | None = None) -> RowMixtures:
        """Return the posteriors under its own prior, or under another one for the same noise."""
        plain, noisy, rule = self.plain_rows(rows), rows.sigma < np.inf, prior or self.rule
        posterior, share = rule.distribution(plain), np.ones(len(rows))
        if noisy.any():
            seen = select(plain, noisy)
            share[noisy] = self._prior_share(select(rows, noisy), seen.sigma, *rule.shift(seen))
        if share.min() == 1:
            return posterior
        alone = RowMixtures.normal(*np.where(noisy, [rows.x, plain.sigma], [[0], [1]]))
        return RowMixtures.blend([posterior, alone], [share, 1 - share])

    def _prior_share(self, rows: Rows, sigma: Array, shift: Array, slope: Array) -> Array:
        """One, unless Student's t by the group's own variance finds it rarer than an outlier."""
        (own, size), pull = rows.samples, np.maximum(-slope, np.finfo(float).eps)
        # The prior's mean lies `shift / pull` away, and `x` varies about it by `sigma**2 / pull`.
        variance = sigma**2 / pull + np.maximum(own**2 - sigma**2, 0)
        df = np.maximum(size - 1, 1)
        density = (1 + (shift / pull) ** 2 / variance / df) ** (-(df + 1) / 2)
        return np.where(size >= 2, np.minimum(density / self.outlier_share, 1), 1)


def fit_pooled(data: Training, left_out: tuple[int, ...]) -> Iterator[PooledRule]:
    """The candidates before the last."""
    covariates, moments = zeroed(data.rows.covariates, left_out), moments_of(data.rows)
    for variance, kinds in (("pooled", (False, True)), ("moderated", (False,))):
        noise = GroupNoise.of(moments, variance)
        units = Units.of(rows := Rows(data.rows.x, noise.sigma(moments), covariates))
        standard = replace(data, rows=units.standardize(rows), units=units, shared={})
        for curves in kinds:
            rule = fit_with_own_priors(partial(_fit_normal, curves), standard, for_rare=True)[0]
            yield PooledRule(noise, RescaledRule(rule, units), left_out, OUTLIER_ROWS / len(rows))


def _fit_normal(curves: bool, linear: LinearFit, data: Training) -> BayesRule:
    """With a pooled variance, a prior that follows sigma follows the size of the group."""
    center = fit_curves(linear, data) if curves else linear.location_scale()
    return fit_bayes_rule(data, center, any_shape=False, zeros=False, robust=False)


@dataclass(frozen=True, eq=False)
class MeansRule(Stored):
    """The mixture of the candidates' posteriors, in the order of `CANDIDATES`."""

    pooled: tuple[PooledRule, ...]
    stabilized: StabilizedRule
    weights: Array
    noise_ratios: Array  # the mean over the table of each pooled rule's `_noise_ratio`

    @staticmethod
    def of(
        pooled: tuple[PooledRule, ...], stabilized: StabilizedRule, weights: Array, rows: Rows
    ) -> MeansRule:
        rule = MeansRule(pooled, stabilized, weights, np.ones(len(pooled)))
        ratios = [rule._noise_ratio(each, each.distribution(rows), rows).mean() for each in pooled]
        return replace(rule, noise_ratios=np.array(ratios))

    @property
    def n_components(self) -> int:
        used = (rule for _, rule in self._used() if rule is not self.stabilized)
        inner = self.stabilized.shrinker.rule_.n_components if self.weights[-1] else 0
        return sum(rule.n_components for rule in used) + inner

    def distribution(self, rows: Rows) -> RestoredDistribution | Blend:
        parts = [self.posterior(index, rows) for index in np.flatnonzero(self.weights).tolist()]
        return parts[0] if len(parts) == 1 else Blend(parts, self.weights[self.weights > 0])

    def at_scales(self, rows: Rows) -> MeansRule:
        """Return the candidates with their noise fitted again, to rows that have a noise scale."""
        moments, sample = (
            moments_of(rows),
            spaced_sample(in_standard_order(select(rows, is_noisy(rows)))),
        )
        pooled, moderated = (GroupNoise.of(moments, kind) for kind in ("pooled", "moderated"))
        noises = pooled, pooled, moderated
        rules = tuple(
            replace(rule, noise=each) for rule, each in zip(self.pooled, noises, strict=True)
        )
        return MeansRule.of(rules, self.stabilized, self.weights, sample)

    def mean(self, rows: Rows) -> Array:
        """That of `distribution`, without the work of giving the pooled rules their skew."""
        total = np.zeros(len(rows))
        for weight, rule in self._used():
            if rule is self.stabilized:
                total += weight * self.posterior(len(self.pooled), rows).mean()
            else:
                posterior = rule.distribution(rows)
                means = posterior.means.clip(*self.stabilized.function.bounds)
                total += weight * replace(posterior, means=means).mean()
        return total

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        """Return how far the candidates move each row on average, and the slope of that."""
        shift, slope = np.sum([w * np.array(rule.shift(rows)) for w, rule in self._used()], axis=0)
        return shift, slope

    def risk(self, rows: Rows, upper_bound: bool) -> Array:
        """SURE with each group's own variance, which is unbiased for a linear rule on any data."""
        shift, slope = self.shift(rows)
        own, size = rows.samples
        sigma = np.where(size > 1, own, self.pooled[0].plain_rows(rows).sigma)
        return stein_risk(sigma, shift, slope, upper_bound)

    def posterior(self, index: int, rows: Rows) -> RestoredDistribution:
        """Return that of one candidate."""
        function, stabilized = self.stabilized.function, self.stabilized
        if index == len(self.pooled):
            stable = stabilized.shrinker._posterior_rule.distribution(stabilized.stable_rows(rows))
            return RestoredDistribution(stable, function)
        return self.restored(index, self.pooled[index].distribution(rows), rows)

    def restored(self, index: int, posterior: RowMixtures, rows: Rows) -> RestoredDistribution:
        """Return a posterior under a candidate's pooled variance, adapted to each row's own noise.

        A pooled variance is right on average. As far as a row rests on its own `x`, its spread
        follows its own noise.
        """
        rule, function = self.pooled[index], self.stabilized.function
        reliability = np.minimum(posterior.scales / rule.plain_rows(rows).sigma, 1) ** 2
        ratio = self._noise_ratio(rule, posterior, rows) / self.noise_ratios[index]
        scales = posterior.scales * np.sqrt(1 + reliability * (ratio - 1))
        return within_bounds(replace(posterior, scales=scales), function.plainest())

    def _noise_ratio(self, rule: PooledRule, posterior: RowMixtures, rows: Rows) -> Array:
        """A row's variance by the function at its estimate, over the one that `rule` gave it."""
        stable, sigma = self.stabilized.stable_rows(rows).sigma, rule.plain_rows(rows).sigma
        ratio = np.divide(stable, sigma, out=np.ones(len(rows)), where=sigma < np.inf)
        return ratio**2 * self.stabilized.function(posterior.mean())

    def _used(self) -> list[tuple[float, Any]]:
        pairs = zip(self.weights, (*self.pooled, self.stabilized), strict=True)
        return [(weight, rule) for weight, rule in pairs if weight]


class MeansPart(Part):
    rule: MeansRule

    def summarize(self, request: Request) -> Array:
        if request != Request(mean=True):
            return super().summarize(request)
        size = BLOCK_ENTRIES // self.rule.n_components
        return map_blocks(self.rule.mean, self.rows, size=size)[:, np.newaxis]


def weigh_by_left_out_values(
    rules: list[Any], rows: Rows, noise: Callable[[Rows], Array], first: int, eligible: Mask
) -> Weighing:
    """By the squared error in predicting each value of a group from its other values.

    The values are not known, but three with the group's mean and variance, and the kurtosis of
    normal data, stand in for them. That is exact for groups of two, and for a linear rule.
    `rows` have two values or more, and weak evidence leaves the weight on the `first` candidate.
    """
    own, size = rows.samples
    kurtosis, errors = 3 * (size - 1) / (size + 1), []
    for side, share in ((-1, 0.5 / kurtosis), (0, 1 - 1 / kurtosis), (1, 0.5 / kurtosis)):
        deviation = side * own * np.sqrt(kurtosis * (size - 1))
        left = np.maximum(own**2 * size * (size - 1) - deviation**2 * size / (size - 1), 0)
        others = GroupMoments(size - 1, rows.x - deviation / (size - 1), left * (size > 2))
        sigma = others.sigma("sample")
        rest = replace(rows, x=others.mean, sigma=sigma, stated_sigma=sigma, n=others.count)
        rest = replace(rest, sigma=noise(rest))
        misses = [rest.x + rule.shift(rest)[0] - rows.x - deviation for rule in rules]
        errors.append(np.sqrt(share * size) * misses)
    by_group, reference = np.stack(errors, axis=-1), np.eye(len(rules))[first]
    return weigh(
        (by_group**2).sum(axis=-1),
        by_group,
        se_penalty=_SE_PENALTY,
        reference=reference,
        eligible=eligible,
    )
