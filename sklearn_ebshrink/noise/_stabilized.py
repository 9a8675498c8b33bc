"""Shrinkage of estimates that come with their sample sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.base.centered import BayesNoise, GivenNoise
from .._core.base.rule import Loss, Losses, RescaledRule
from .._core.base.shrinker import BaseShrinker, PosteriorShrinker
from .._core.base.stack import check_shrinker, fit_copy
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, Units, UserUnits, is_complete, is_noisy, select, zeroed
from .._core.data.sampling import covering_sample, spaced_sample
from .._core.data.table import NORMAL_LAYOUT, InputTable, warn_if_events_are_rare
from .._core.findings import Finding, covariates_at_fault, layout_hint
from .._core.likelihoods.base import Training
from .._core.noise.check import check_name, check_noise, safe_dependence
from .._core.noise.small_samples import AMPLE_SIZE
from .._core.posteriors.methods import has_posterior
from .._core.posteriors.part import Part
from .._core.posteriors.posterior import Posterior, either
from .._core.posteriors.summary_grid import SummaryGrid
from .._core.related.noise_scale import SampleVariances
from .._core.utils.arrays import Array, Mask, as_floats
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import map_blocks
from .._core.utils.parameters import Limits, checked_range
from ..ensemble import AutoShrinker
from ..priors import CLOSE
from ._centered import StabilizedGivenNoise, StabilizedNoise, noise_of_means
from ._pooling import (
    CANDIDATES,
    MeansPart,
    MeansRule,
    PooledRule,
    fit_pooled,
    moments_of,
    weigh_by_left_out_values,
)
from ._restoring import StabilizedRule
from ._stabilizing import Stabilizer, is_at, rounding_step, strays

# A bound that was found from rounded rows may be off by this share of their range.
_BOUND_SLACK = 0.01
# Equal values can leave a sigma of this share of their mean, not exactly zero.
_ROUNDING_ERROR = 1e-14
# A normal approximation fails where more of the rows have no event, or a single value.
_FEW_ZEROS = 0.1
# More groups would hardly change four weights.
_WEIGHING_ROWS = 5000


@with_shared_docs()
class StabilizedShrinker(PosteriorShrinker):
    """For estimates that come with their sample sizes: means of groups, rates, correlations.

    The columns are ``[x, sigma, n, covariates...]``, where `n` is the sample size or exposure.
    With only two columns, all `n` are taken as equal. Such a sigma was computed from the same data
    as `x`, so it is noisy, or follows `x` as ``sqrt(p (1 - p) / n)`` does.

    It learns the function ``V`` for which ``n * sigma**2`` is about ``V(x)``, and shrinks on the
    scale where ``V`` is constant. By default it weighs that against three normal priors, by how
    well each predicts a value that is left out of its group: a random intercept with one pooled
    variance, the same with a prior that follows `n`, and one with moderated variances. Weak
    evidence leaves the weight on the random intercept, unless ``V`` is constant and most groups
    have 30 values. If sigma is a formula of `x`, ``V`` is known, and gets all the weight.

    A sigma of zero from no events or from equal values marks a noisy row, which is shrunk. So
    does a sigma of NaN where `n` is 1. A row whose `n` is zero gets the fitted centre.

    Parameters
    ----------
    shrinker : shrinker, default=None
        Fitted on the stabilised scale, which has the units of `x` at a typical row and the same
        zero. The default is :class:`AutoShrinker`. One that is given gets all the weight, and
        decides whether there is a posterior.
    bounds : (float or None, float or None), default=None
        The range of the values behind the estimates, such as 1 to 5 stars. ``V`` is zero at its
        ends, and all results lie inside. An end that is not given is learned, if the rows show it.

    Attributes
    ----------
    shrinker_ : shrinker
        The shrinker that was fitted on the stabilised scale.
    weights_ : ndarray of shape (4,)
        The weights of "pooled", "pooled_curves", "moderated" and "stabilized".
    leaderboard_ : dict of ndarray
        As in :class:`AutoShrinker`, if they were weighed. Its ``risk`` is a group's mean sum of
        squared errors on the values that were left out.
    sigma_weight_ : float
        How much a row's own sigma counts beside ``V(x) / n``, from 0 to 1 on the log scale. It is
        0 if sigma is a formula of `x` and `n`, and 1 if it differs between rows for other reasons.
    %(shrinker_attributes)s

    See Also
    --------
    AutoCountShrinker : The exact likelihood, for under one event per row.
    ModeratedShrinker : For a sigma from a few replicates of symmetric data.

    Examples
    --------
    >>> from sklearn_ebshrink import StabilizedShrinker, datasets
    >>> X, rate = datasets.make_computed_errors(case="rate_wide", random_state=0)
    >>> model = StabilizedShrinker().fit(X)
    >>> model.predict([[0.0, 0.0, 20]]).round(2)
    array([0.15])
    >>> model.variance_function([0.1, 0.3]).round(2)
    array([0.09, 0.21])
    """

    rule_: RescaledRule[StabilizedRule | MeansRule]
    shrinker_: Any
    _stabilizer: Stabilizer
    _stable_grid: SummaryGrid | None
    _findings: tuple[Finding, ...]
    _trusts_formula = True  # whether sigma is a formula of `x`, so that there is nothing to weigh
    _is_checked = True
    _layout = f"{NORMAL_LAYOUT} Column 2 holds the sample sizes or exposures."

    def __init__(
        self, shrinker: BaseShrinker | None = None, *, bounds: Limits | None = None
    ) -> None:
        self.shrinker = shrinker
        self.bounds = bounds

    @property
    def estimators_(self) -> list[BaseShrinker]:
        """The candidates of `shrinker_`, if it has any."""
        return self.shrinker_.estimators_

    @property
    def diagnostics_(self) -> list[dict[str, Any]]:
        """The checks that `shrinker_` found to fail, if it keeps them."""
        return self.shrinker_.diagnostics_

    @property
    def risk_(self) -> float:
        """The held-out SURE of `shrinker_` on the stabilised scale, if it has one."""
        return self.shrinker_.risk_

    @property
    def error_reduction_(self) -> float:
        """The share of the error that `shrinker_` removes on that scale."""
        return self.shrinker_.error_reduction_

    def variance_function(self, x: ArrayLike) -> Array:
        """Return the fitted ``V(x)``: the variance of an estimate whose `n` is one.

        Parameters
        ----------
        x : array-like
            Values of the estimate.

        Returns
        -------
        ndarray
            In the shape of `x`. Beyond the range of the training rows, it is level.
        """
        check_is_fitted(self, "rule_")
        function = self._stabilizer.function
        return function.typical * function(as_floats(x))

    @property
    def _uses_covariates(self) -> bool:
        return getattr(self.shrinker, "_uses_covariates", True)

    @property
    def _has_posterior(self) -> bool:
        return self.shrinker is None or has_posterior(self.shrinker)

    @property
    def _first_covariate(self) -> int:
        return 3

    def _units(self, rows: Rows) -> Units:
        return UserUnits()

    def _given_rows(self, table: InputTable, singles_are_noisy: bool) -> Rows:
        rows = self._normal_rows(table)
        if self.bounds is not None:  # a mean at a bound has a spread only by its rounding
            is_end = is_at(rows.x, *checked_range("bounds", self.bounds)) & (rows.sigma < np.inf)
            rows = replace(rows, sigma=np.where(is_end, 0, rows.sigma))
        if table.values.shape[1] == 2:
            return replace(rows, stated_sigma=rows.sigma, n=np.broadcast_to(1.0, len(rows)))
        table.reject_negative(2, layout_hint(self._layout))
        table.reject_infinite(2)
        sizes = table.values[:, 2]
        is_single = (sizes == 1) & np.isnan(rows.sigma) & singles_are_noisy
        is_tied = (sizes > 1) & (rows.sigma < _ROUNDING_ERROR * np.abs(rows.x))
        sigma = np.select([sizes == 0, is_single | is_tied], [np.inf, 0], rows.sigma)
        return replace(rows, sigma=sigma, stated_sigma=sigma, n=sizes)

    def _training_rows(self, table: InputTable) -> Rows:
        rows = self._given_rows(table, bool((table.values[:, 2:3] > 1).any()))
        self._require_enough_rows(table, rows, is_noisy(rows))
        finite = in_standard_order(select(rows, is_complete(rows) & (rows.sigma < np.inf)))
        bounds = checked_range("bounds", (None, None) if self.bounds is None else self.bounds)
        hint = "For estimates that stray beyond their bounds, use TruncatedShrinker."
        table.reject(0, strays(rows.x, rows.sigma, *bounds), "Estimates beyond a bound", hint)
        self._stabilizer = Stabilizer.of(finite, bounds, has_sizes=table.values.shape[1] > 2)
        self.sigma_weight_ = self._stabilizer.own_power
        sample = spaced_sample(finite)
        has_few_zeros = bool(np.mean(sample.sigma == 0) < _FEW_ZEROS)
        self._trusts_formula = has_few_zeros and not self._stabilizer.leaves_scatter(sample)
        self._findings = tuple(self._check_given_rows(table, sample) if self._is_checked else ())
        return self._with_noise(rows)

    def _check_given_rows(self, table: InputTable, rows: Rows) -> list[Finding]:
        """What the change of scale would hide."""
        seen = check_noise(select(rows, rows.sigma > 0).without_covariates())
        findings = check_name(self._column_names) + [f for f in seen if f.kind == "selection"]
        if table.values.shape[1] == 2:
            if self._stabilizer.leaves_scatter(rows) and any(
                f.kind in ("formula", "sigma") for f in seen
            ):
                findings.append(Finding("no_sizes"))
            return findings
        sigma, sizes = table.values[:, 1:3].T
        if np.ptp(rows.samples[1]) > 0 and rounding_step(rows.sigma) > np.median(rows.sigma) / 2:
            findings.append(Finding("rounded"))
        elif (
            (sizes == 0) & (sigma > 0) & (sigma < np.inf)
        ).any() or self._stabilizer.ignores_sizes(rows):
            findings.append(Finding("not_sizes"))
        return findings

    def _rows(self, table: InputTable) -> Rows:
        rows = self._given_rows(table, self._stabilizer.zero_is_noise)
        low, high = self._stabilizer.function.bounds
        is_strict = self._is_checked and not isinstance(self.rule_.standard, MeansRule)
        if (is_strict or self.bounds is not None) and np.isfinite([low, high]).any():
            table.reject(
                0,
                np.maximum(low - rows.x, rows.x - high)
                > rows.sigma + _BOUND_SLACK * np.ptp(self._stabilizer.function.nodes),
                "Impossible estimates",
                f"The fitted variance reaches zero, so x lies in [{low:g}, {high:g}].",
            )
        return self._with_noise(rows)

    def _with_noise(self, rows: Rows) -> Rows:
        """With the standard errors that the variance function gives them."""

        def noise(part: Rows) -> Array:
            sigma = part.sigma.copy()
            finite = is_complete(part) & (sigma < np.inf)
            sigma[finite] = self._stabilizer.noise(select(part, finite))
            return sigma

        return replace(rows, sigma=map_blocks(noise, rows))

    def _fit_rule(self, data: Training) -> Any:
        shrinker = AutoShrinker() if self.shrinker is None else self.shrinker
        check_shrinker("shrinker", shrinker)
        data = replace(data, dependence=safe_dependence(self._findings, data.dependence))
        stable = replace(data, rows=self._stabilizer.stabilize(data.rows))
        self.shrinker_ = fit_copy(shrinker, stable) if self._is_checked else None
        pooled, self.weights_ = self._weighed_candidates(data)
        if self.shrinker_ is None and self.weights_[-1]:
            self.shrinker_ = fit_copy(shrinker, stable)
        self.collapsed_ = (
            pooled[heaviest].is_flat
            if (heaviest := self.weights_.argmax()) < len(pooled)
            else self.shrinker_.collapsed_
        )
        self._stable_grid = None if pooled else SummaryGrid.of(stable.rows)
        rule = StabilizedRule(self._stabilizer, self.shrinker_)
        if not pooled:
            return rule
        return MeansRule.of(pooled, rule, self.weights_, spaced_sample(data.rows))

    def _weighed_candidates(self, data: Training) -> tuple[tuple[PooledRule, ...], Array]:
        sample = replace(data, rows=covering_sample(data.rows, _WEIGHING_ROWS))
        scored = select(sample.rows, sample.rows.samples[1] >= 2)
        if self.shrinker is not None or self._trusts_formula or not scored.samples[0].any():
            self.__dict__.pop("leaderboard_", None)
            return (), np.eye(len(CANDIDATES))[-1]
        left_out = covariates_at_fault(getattr(self.shrinker_, "_findings", ()), 2)
        # An outlier widens a normal prior, so the fit must see all rows.
        pooled = tuple(fit_pooled(data, left_out))
        # One fit stands in for the six of `AutoShrinker`.
        stable = self._stabilizer.stabilize(sample.rows)
        stable = replace(stable, covariates=zeroed(stable.covariates, left_out))
        quick = fit_copy(CLOSE("averaged"), replace(sample, rows=stable))
        rules = [*pooled, StabilizedRule(self._stabilizer, quick)]
        scored = replace(scored, covariates=zeroed(scored.covariates, left_out))
        # A sigma that still shares the error of `x` biases the last, and the stand-ins hide that.
        is_fair = all(
            finding.kind != "sigma" for finding in check_noise(stable.without_covariates())
        )
        is_sigma_sure = (
            np.median(sample.rows.samples[1]) >= AMPLE_SIZE
            and self._stabilizer.function.is_constant
        )
        first = CANDIDATES.index("stabilized" if is_fair and is_sigma_sure else "pooled")
        eligible = np.array([True] * len(pooled) + [is_fair])
        weighing = weigh_by_left_out_values(rules, scored, self._stabilizer.noise, first, eligible)
        self.leaderboard_ = weighing.leaderboard(CANDIDATES)
        return pooled, weighing.weights

    def _fit_groups(self, X: Array) -> Self:
        """For summaries that the library made: no checks, and no shrinker that has no weight."""
        self._is_checked = False
        return self.fit(X)

    def _require_enough_rows(self, table: InputTable, rows: Rows, usable: Mask) -> None:
        """Groups without spread count, if some other group shows the noise."""
        are_groups = is_complete(rows) & (rows.sigma == 0) & np.any(rows.samples[1][usable] > 1)
        super()._require_enough_rows(table, rows, usable | are_groups)

    def _noise_findings(self, rows: Rows) -> Sequence[Finding]:
        if not self._is_checked:
            return []
        rows, findings = spaced_sample(rows), list(self._findings)
        stable = StabilizedRule(self._stabilizer, self.shrinker_).stable_rows(rows)
        inner = self.shrinker_._noise_findings(stable)
        for finding in inner:
            if finding.blames_covariates:  # here the sizes come before them
                findings.append(replace(finding, columns=tuple(1 + c for c in finding.columns)))
        if isinstance(rule := self.rule_.standard, MeansRule):
            # The stabilised scale has only the weight that it earned, so its faults do no harm.
            seen = check_noise(rule.pooled[0].plain_rows(rows).without_covariates())
            findings = [finding for finding in findings if finding.kind != "rounded"]
            return findings + [finding for finding in seen if finding.kind == "all_sigmas"]
        findings += [finding for finding in inner if finding.kind == "all_sigmas"]
        are_rare = warn_if_events_are_rare(
            self._stabilizer.expected_events(rows), "StabilizedShrinker"
        )
        is_explained = are_rare or any(finding.spoils_risk for finding in findings)
        if not is_explained and any(f.kind in ("formula", "sigma", "some_sigmas") for f in inner):
            findings.append(Finding("unstable"))
        return findings

    def _noise_models(
        self, follows_size: bool, noise: MeansRule | None
    ) -> Sequence[BayesNoise | GivenNoise]:
        if self.shrinker is not None:
            return [StabilizedGivenNoise(self.shrinker, self._stabilizer)]
        if isinstance(rule := self.rule_.standard, MeansRule):
            return noise_of_means(rule, noise or rule, follows_size)
        return [StabilizedNoise(rule, 1.0, follows_size)]

    def _noise_ratios(self, rows: Rows) -> SampleVariances | None:
        """Return None if the variance function alone gives the noise."""
        if not self.weights_[:-1].any():
            return None
        moments = moments_of(rows)
        return SampleVariances(moments.variance, moments.df)

    def _noise_at_scales(self, rows: Rows) -> MeansRule:
        rule = self.rule_.standard
        assert isinstance(rule, MeansRule)
        return rule.at_scales(rows)

    def _loss(self, upper_bound: bool) -> Loss:
        return lambda rule, rows: Losses(rule.standard.risk(rows, upper_bound))

    @property
    def _predicts_posterior_mean(self) -> bool:
        return self.shrinker is None or self.shrinker._predicts_posterior_mean

    def _means(self, rows: Rows) -> Array:
        if not isinstance(self.rule_.standard, MeansRule):
            return super()._means(rows)
        # For plots, which vary sigma alone.
        size = self._stabilizer.function.typical / rows.sigma**2
        return self._posterior_of(replace(rows, stated_sigma=rows.sigma, n=size)).mean()

    def _part(self, rows: Rows) -> Part:
        if isinstance(rule := self.rule_.standard, MeansRule):
            return MeansPart(rule, rows)
        return rule.part(rule.stable_rows(rows), self._stable_grid)

    def _posterior_of(self, rows: Rows) -> Posterior:
        posterior, (low, high) = super()._posterior_of(rows), self._stabilizer.function.bounds
        if self.bounds is not None or not isinstance(rule := self.rule_.standard, MeansRule):
            return posterior
        # New groups may show that the values are not bounded after all.
        is_beyond = is_noisy(rows) & ((rows.x < low) | (rows.x > high))
        return either(is_beyond, Posterior([Part(rule.pooled[0], rows)], 0 * is_beyond), posterior)
