"""The estimator for tables whose rows were selected, or whose true values have bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.base.rule import Loss, RescaledRule, log_losses
from .._core.base.shrinker import PosteriorShrinker
from .._core.bayes.bounded import Bounded
from .._core.bayes.mixture import component_cost
from .._core.bayes.own_priors import OwnPriors, fit_with_own_priors
from .._core.bayes.rule import BayesRule, fit_bayes_rule
from .._core.bayes.selected import Selected
from .._core.data.cells import Cells
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, is_complete, is_noisy, zeroed
from .._core.data.sampling import covering_sample
from .._core.data.table import NORMAL_LAYOUT, InputTable
from .._core.findings import Finding, covariates_at_fault, layout_hint
from .._core.likelihoods.base import NORMAL, Training
from .._core.likelihoods.student import Student
from .._core.mixtures.truncated import TruncatedMixtures
from .._core.noise.check import check_name, check_noise, check_selected, safe_dependence
from .._core.noise.stated import StatedError, critical_value
from .._core.posteriors.part import Part, Request
from .._core.regression.fitting import LinearFit, fit_curves
from .._core.regression.least_squares import Basis, Plane
from .._core.regression.location_scale import LocationScale, Spread
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Limits, check_number, checked_range
from ._moderation import Moderator

# An estimate this unlikely, from a true value at the nearest bound, contradicts the bounds.
_IMPOSSIBLE = 1e-15
# With fewer degrees of freedom, the prior of the variances would have to be fitted under selection.
_LEAST_DF = 10
# The shares of a typical row's prior variance that grow as sigma squared.
_SHARES_BY_SIGMA = (0.0, 0.5, 1.0)
# A covariate's standard deviation moves the centre by about this many of those of `x`.
# Otherwise a level that lies at a bound would draw its coefficient to infinity.
_COEFFICIENT_SCALE = 1.0
# Enough rows for a prior, and for the coefficients of its centre.
_FITTING_ROWS = 20_000
# The prior and the coefficients are fitted by turns, with up to this many steps in each.
_N_ROUNDS, _MAX_STEPS = 2, 10
# The fractions of a step that are tried, the least gain that is worth another, and the distance
# over which derivatives are taken.
_STEP_SIZES, _LEAST_GAIN, _DIFFERENCE = (0.25, 1, 4), 0.1, 1e-4


@with_shared_docs()
class TruncatedShrinker(PosteriorShrinker):
    """For a table that shows only its significant rows, or whose true values have bounds.

    The columns are ``[x, sigma, covariates...]``. The prior has any shape, as in
    :class:`AutoShrinker`, and is fitted by the likelihood of the table as it was made. The estimate
    is the mean of the posterior, and :meth:`score` is the mean log-likelihood.

    Parameters
    ----------
    selected : float, default=None
        Only rows with a two-sided p-value under this are shown. In :meth:`fit`, one that cannot
        have passed is an error. Other rows may still be predicted. The prior may scale with
        sigma, and its centre is linear in the covariates.
    bounds : (float or None, float or None), default=None
        The true values lie in this range, ends included. Estimates may stray outside by their
        noise. It cannot go with `selected`.
    df : float or "column", default=None
        The degrees of freedom of sigma, if the noise is Student's t. With "column" they are in
        column 2, before any covariates. Sigma is moderated, as in :class:`ModeratedShrinker`,
        except with `selected`, which needs at least 10.

    Attributes
    ----------
    %(diagnostics_attribute)s
    %(shrinker_attributes)s

    See Also
    --------
    AutoShrinker : For a table with all its rows, and no bounds.

    References
    ----------
    Andrews and Kasy (2019), "Identification of and correction for publication bias".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import TruncatedShrinker
    >>> x = np.random.default_rng(0).normal(0, np.sqrt(2), 20_000)  # half signal, half noise
    >>> shown = np.column_stack([x, np.ones(len(x))])[abs(x) > 1.96]
    >>> TruncatedShrinker(selected=0.05).fit(shown).predict([[3.0, 1.0]]).round(1)
    array([1.5])
    """

    rule_: RescaledRule[OwnPriors]
    _findings: tuple[Finding, ...]
    _moderator: Moderator | None
    _layout = f"{NORMAL_LAYOUT} Any degrees of freedom are in column 2."
    _uses_covariates = _predicts_posterior_mean = True

    def __init__(
        self,
        *,
        selected: float | None = None,
        bounds: Limits | None = None,
        df: float | str | None = None,
    ) -> None:
        self.selected = selected
        self.bounds = bounds
        self.df = df

    @property
    def _first_covariate(self) -> int:
        return 3 if self.df == "column" else 2

    def _origin(self) -> float | None:
        return None if self.selected is None else 0.0

    def _given_rows(self, table: InputTable) -> Rows:
        rows = self._normal_rows(table)
        if self.df != "column":
            df = None if self.df is None else np.broadcast_to(float(self.df), len(rows))
            return replace(rows, df=df)
        if table.values.shape[1] < 3:
            raise ValueError(f'df="column" needs three columns. {self._layout}')
        table.reject(2, table.values[:, 2] <= 0, "No degrees of freedom", layout_hint(self._layout))
        return replace(rows, df=table.values[:, 2])

    def _rows(self, table: InputTable) -> Rows:
        rows, (low, high) = self._given_rows(table), self._bounds
        if self._moderator:
            rows = self._moderator.with_total_df(self._moderator.moderate(rows))
        beyond = np.maximum(low - rows.x, rows.x - high)
        table.reject(
            0,
            is_complete(rows) & (beyond > rows.sigma * critical_value(_IMPOSSIBLE, rows.df)),
            "Estimates that noise cannot explain",
            f"The true values lie in [{low:g}, {high:g}]. Are those bounds in the same units?",
        )
        return rows

    def _training_rows(self, table: InputTable) -> Rows:
        if self.df is not None and self.df != "column":
            check_number("df", self.df, above=0)
        self._bounds = checked_range("bounds", (None, None) if self.bounds is None else self.bounds)
        rows, self._moderator = self._given_rows(table), None
        self._require_enough_rows(table, rows, usable := is_noisy(rows))
        if self.selected is not None:
            self._check_selection(table, rows, self.selected)
        elif rows.df is not None:
            self._moderator = Moderator.of(in_standard_order(rows[usable]).without_covariates())
        return self._rows(table)

    def _check_selection(self, table: InputTable, rows: Rows, selected: float) -> None:
        check_number("selected", selected, above=0, below=1)
        if self.bounds is not None:
            raise ValueError("selected and bounds are not built to go together. Drop bounds.")
        if rows.df is not None and np.nanmedian(rows.df) < _LEAST_DF:
            raise ValueError(
                f"Selection is not built for under {_LEAST_DF} degrees of freedom, where it "
                "favours standard errors that are too small by chance. Fit on all rows instead."
            )
        columns = np.array([rows.x, np.where(rows.sigma < np.inf, rows.sigma, np.nan)])
        stated = StatedError.of("se", np.nan, False, columns, rows.df)
        table.reject(
            0,
            ~stated.could_pass(selected, columns, rows.df),
            "Rows that are not significant",
            f"With selected={selected:g}, all must be. If all rows are shown, drop it.",
        )

    def _fit_rule(self, data: Training) -> OwnPriors:
        rows, names, first = data.rows, self._column_names, self._first_covariate
        noise = NORMAL if rows.df is None else Student()
        unit = data.units.scale
        given = replace(rows, x=data.units.restore(rows.x), sigma=abs(unit) * rows.sigma)
        if self.selected is None:
            findings = check_noise(given, names, first)
        else:
            findings = check_name(names) + check_selected(given, self.selected, first)
        self._findings = tuple(replace(finding, is_heeded=True) for finding in findings)
        self.diagnostics_ = [finding.diagnosis(names) for finding in self._findings]
        rows = replace(
            rows, covariates=zeroed(rows.covariates, covariates_at_fault(findings, first))
        )
        data = replace(data, rows=rows, dependence=safe_dependence(findings, data.dependence))
        if self.selected is not None:
            data = replace(data, likelihood=Selected(noise, float(self.selected)))
            return fit_with_own_priors(_fit_selected, data, for_rare=False)[0]
        low, high = sorted(end / unit for end in self._bounds)
        # A variance under that of the noise, over the root of the rows, is lost in chance.
        bounded = Bounded(noise, low, high, detail=len(rows) ** -0.25)
        data = replace(data, likelihood=noise if self.bounds is None else bounded)
        fit = partial(_fit_bounded, low < 0 < high)
        return fit_with_own_priors(fit, data, for_rare=False)[0]

    def _noise_findings(self, rows: Rows) -> tuple[Finding, ...]:
        return self._findings

    def _loss(self, upper_bound: bool) -> Loss:
        return log_losses

    def _means(self, rows: Rows) -> Array:
        return self._predict_means(rows)

    def _part(self, rows: Rows) -> Part:
        if np.isinf(self._bounds).all():
            return super()._part(rows)
        return _BoundedPart(_BoundedRule(self.rule_, *self._bounds), rows, self._grid)


@dataclass(frozen=True, eq=False)
class _BoundedRule:
    rule: RescaledRule[Any]
    low: float
    high: float

    @property
    def n_components(self) -> int:
        return 3 * self.rule.n_components  # each has a part at either bound too

    def distribution(self, rows: Rows) -> TruncatedMixtures:
        return TruncatedMixtures(self.rule.distribution(rows), self.low, self.high)


class _BoundedPart(Part):
    """However slightly interpolation errs, it may not leave the bounds."""

    rule: _BoundedRule

    def summarize(self, request: Request) -> Array:
        summaries = request.split(values := super().summarize(request))
        for each in (summaries.mean, summaries.quantiles):
            each.clip(self.rule.low, self.rule.high, out=each)
        return values


def _fit_bounded(holds_zero: bool, linear: LinearFit, data: Training) -> BayesRule:
    return _fit_by_turns(data, fit_curves(linear, data), zeros=holds_zero)


def _fit_selected(linear: LinearFit, data: Training) -> BayesRule:
    """Selection would bend any curve in sigma, so the likelihood chooses among a few scales."""
    rows = covering_sample(data.rows, _FITTING_ROWS)
    # Bins would blur the threshold. In this order, an even sample of single rows does as well.
    order = np.lexsort([rows.x / rows.sigma, np.rint(2 * np.log(rows.sigma))])
    data = replace(data, rows=Cells.of(rows[order]))
    plane = replace(linear.plane, value_at_anchor=0.0, coef=0 * linear.plane.coef)
    flat = replace(linear.location_scale(), plane=plane, scale=1.0, has_spread=True)
    limits, rules, scores = (rows.sigma.min(), rows.sigma.max()), [], []
    for share in _SHARES_BY_SIGMA[: None if np.ptp(rows.sigma) else 1]:
        spread = Spread((1 - share) / (1 + share), float(np.log1p(share)), (), limits)
        rules.append(
            _fit_by_turns(data, replace(flat, scale=spread) if share else flat, zeros=True)
        )
        cost = component_cost(len(rows)) * (len(rules[-1].priors[-1]) + bool(share) / 2)
        scores.append(rules[-1].log_density(rows).sum() - cost)
    return rules[int(np.argmax(scores))]


def _fit_by_turns(data: Training, start: LocationScale, *, zeros: bool) -> BayesRule:
    """Least squares knows nothing of the cut, so the coefficients are fitted again under it."""
    rule = fit_bayes_rule(data, start, any_shape=True, zeros=zeros)
    rows = covering_sample(data.rows, _FITTING_ROWS)
    basis = Basis.of(rows.covariates)
    for _ in range(_N_ROUNDS * (basis.size > 1)):
        rule = fit_bayes_rule(data, _refined(rule, rows, basis), any_shape=True, zeros=zeros)
    return rule


def _refined(rule: BayesRule, rows: Rows, basis: Basis) -> LocationScale:
    """Fisher scoring in the coefficients, and in the width of the prior, which depends on them."""

    def moved(plane: Plane, log_factor: float) -> BayesRule:
        factor = np.exp(np.clip(log_factor, -1, 1))
        priors = (replace(each, variances=factor * each.variances) for each in rule.priors)
        center = replace(rule.location_scale, plane=rule.location_scale.plane + plane)
        return replace(rule, location_scale=center, priors=tuple(priors))

    design, still = basis(rows.covariates).T, basis.plane(np.zeros(basis.size))
    # In the order of a step: the intercept, the slopes and the width.
    precision = np.r_[0, np.full(basis.size - 1, _COEFFICIENT_SCALE**-2 / (1 + rows.x.var())), 0]
    slopes = design[1:] @ rule.location_scale.plane(rows.covariates) / len(rows)
    at = np.r_[0, slopes, 0]
    for _ in range(_MAX_STEPS):
        here = rule.log_density(rows)
        nearby = moved(replace(still, value_at_anchor=_DIFFERENCE), 0), moved(still, _DIFFERENCE)
        in_place, in_width = ((each.log_density(rows) - here) / _DIFFERENCE for each in nearby)
        scores = np.vstack([design * in_place, in_width])
        covariance = np.linalg.pinv(scores @ scores.T + np.diag(precision), hermitian=True)
        steps = np.outer(_STEP_SIZES, covariance @ (scores.sum(axis=1) - precision * at))
        trials = [moved(basis.plane(step[:-1]), step[-1]) for step in steps]
        gains = np.array([np.sum(each.log_density(rows) - here) for each in trials])
        gains -= ((at + steps) ** 2 - at**2) @ precision / 2
        if gains.max() < _LEAST_GAIN:
            break
        rule, at = trials[gains.argmax()], at + steps[gains.argmax()]
    return rule.location_scale
