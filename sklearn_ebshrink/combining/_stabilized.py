"""Shrinkage on the scale where the noise does not follow the estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.base.posterior import (
    Posterior,
    PosteriorShrinker,
    has_posterior,
    posterior_in_user_units,
)
from .._core.base.shrinker import BaseShrinker
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, is_complete, is_noisy, select
from .._core.data.sampling import spaced_sample
from .._core.data.table import InputTable
from .._core.data.units import Training, Units, UserUnits
from .._core.data.validation import NORMAL_LAYOUT, warn_if_events_are_rare
from .._core.noise.check import check_name, check_noise
from .._core.noise.findings import Finding, safe_dependence
from .._core.noise.stabilizing import Stabilizer, rounding_step
from .._core.utils.arrays import Array, as_floats
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import map_blocks
from ._auto import AutoShrinker
from ._inner import check_shrinker, fit_copy
from ._restoring import RestoredPosterior, StabilizedRule

# A bound that was found from rounded rows may be off by this share of their range.
_BOUND_SLACK = 0.01


@with_shared_docs()
class StabilizedShrinker(PosteriorShrinker):
    """For a standard error that was computed from the estimate, such as ``sqrt(p (1 - p) / n)``.

    The columns are ``[x, sigma, n, covariates...]``, where `n` is the sample size or exposure.
    With only two columns, all `n` are taken as equal. It learns the function ``V`` for which
    ``n * sigma**2`` is about ``V(x)``, shrinks on the scale where ``V`` is constant, and gives all
    results on the scale of `x`. That suits rates, counts, log odds, correlations, standardised
    differences and the means of skewed data, with no family to name.

    A sigma of zero from no events or from equal values marks a noisy row, which is shrunk. A row
    whose `n` is zero gets the fitted centre. It has the posterior methods if `shrinker` does.

    Parameters
    ----------
    shrinker : shrinker, default=None
        Fitted on the stabilised scale, which has the units of `x` at a typical row and the same
        zero. The default is :class:`AutoShrinker`.

    Attributes
    ----------
    shrinker_ : shrinker
        The fitted shrinker.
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

    _layout = f"{NORMAL_LAYOUT} Column 2 holds the sample sizes or exposures."

    def __init__(self, shrinker: BaseShrinker | None = None) -> None:
        self.shrinker = shrinker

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

    @property
    def _rule(self) -> StabilizedRule:
        return cast(StabilizedRule, self.rule_.standard)

    def _units(self, rows: Rows) -> Units:
        return UserUnits()

    def _given_rows(self, table: InputTable) -> Rows:
        rows = self._normal_rows(table)
        if table.values.shape[1] == 2:
            return replace(rows, known=np.broadcast_to(1.0, len(rows)))
        table.reject_negative(2, self._layout)
        table.reject_infinite(2)
        sizes = table.values[:, 2]
        return replace(rows, sigma=np.where(sizes == 0, np.inf, rows.sigma), known=sizes)

    def _training_rows(self, table: InputTable) -> Rows:
        rows = self._given_rows(table)
        self._require_enough_rows(table, rows, is_noisy(rows))
        finite = in_standard_order(select(rows, is_complete(rows) & (rows.sigma < np.inf)))
        self._stabilizer = Stabilizer.of(finite, has_sizes=table.values.shape[1] > 2)
        self.sigma_weight_ = self._stabilizer.own_power
        self._findings = self._check_given_rows(table, spaced_sample(finite))
        return self._rows(table)

    def _check_given_rows(self, table: InputTable, rows: Rows) -> list[Finding]:
        """What the change of scale would hide."""
        seen = check_noise(select(rows, rows.sigma > 0).without_covariates())
        findings = check_name(self._column_names) + [f for f in seen if f.check == "selection"]
        if table.values.shape[1] == 2:
            if self._stabilizer.leaves_scatter(rows) and any(
                f.check in ("formula", "sigma") for f in seen
            ):
                findings.append(Finding("no_sizes"))
            return findings
        sigma, sizes = table.values[:, 1:3].T
        if (
            np.ptp(cast(Array, rows.known)) > 0
            and rounding_step(rows.sigma) > np.median(rows.sigma) / 2
        ):
            findings.append(Finding("rounded"))
        elif (
            (sizes == 0) & (sigma > 0) & (sigma < np.inf)
        ).any() or self._stabilizer.ignores_sizes(rows):
            findings.append(Finding("not_sizes"))
        return findings

    def _rows(self, table: InputTable) -> Rows:
        """With the standard errors that the fit gives them."""
        rows, (low, high) = self._given_rows(table), self._stabilizer.function.bounds
        if np.isfinite([low, high]).any():
            table.reject(
                0,
                np.maximum(low - rows.x, rows.x - high)
                > rows.sigma + _BOUND_SLACK * np.ptp(self._stabilizer.function.nodes),
                "Impossible estimates",
                f"The fitted variance reaches zero, so x lies in [{low:g}, {high:g}].",
            )

        def noise(part: Rows) -> Array:
            sigma = part.sigma.copy()
            finite = is_complete(part) & (sigma < np.inf)
            sigma[finite] = self._stabilizer.noise(select(part, finite))
            return sigma

        return replace(rows, sigma=map_blocks(noise, rows))

    def _fit_rule(self, data: Training) -> StabilizedRule:
        shrinker = AutoShrinker() if self.shrinker is None else self.shrinker
        check_shrinker("shrinker", shrinker)
        stable = self._stabilizer.stabilize(data.rows)
        self.shrinker_ = fit_copy(
            shrinker, stable, safe_dependence(self._findings, data.dependence)
        )
        self.collapsed_ = self.shrinker_.collapsed_
        inner = self.shrinker_
        return StabilizedRule(
            self._stabilizer,
            inner.rule_,
            inner._uses_covariates,
            self._has_posterior,
            inner._lattice,
        )

    def _noise_findings(self, rows: Rows) -> list[Finding]:
        rows = spaced_sample(rows)
        inner = self.shrinker_._noise_findings(self._rule.stable_rows(rows))
        findings = self._findings + [f for f in inner if f.covariates or f.check == "all_sigmas"]
        are_rare = warn_if_events_are_rare(
            self._stabilizer.expected_events(rows), "StabilizedShrinker"
        )
        is_explained = are_rare or any(finding.spoils_risk for finding in findings)
        if not is_explained and any(f.check in ("formula", "sigma", "some_sigmas") for f in inner):
            findings.append(Finding("unstable"))
        return findings

    def _noisy_risks(self, rows: Rows) -> Array:
        return self._rule.risk(rows)

    def _posterior(self, rows: Rows, for_signs: bool) -> Posterior:
        stable = posterior_in_user_units(self._rule.inner, self._rule.stable_rows(rows), for_signs)
        stable = stable.with_exact_zeros() if for_signs else stable
        return RestoredPosterior(stable, self._stabilizer.function)
