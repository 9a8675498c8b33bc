"""Fitting a conjugate prior whose location and width follow the size and the covariates.

The location solves the quasi-likelihood equations, which hold under a prior of any shape. Firth's
term keeps it finite where there are no events. The width maximises the exact likelihood, adjusted
for the location, times a prior like that of the hierarchical normal model.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from .._core.data.rows import Rows
from .._core.data.sampling import even_quantiles
from .._core.findings import warn_of_limit
from .._core.regression.least_squares import Basis
from .._core.regression.splines import Curve, Term, fit_additive, terms_for
from .._core.utils.arrays import Array
from ._conjugate import ConjugateMixture, Link
from ._hidden import LEAST_SEEN, Hidden, count_terms
from ._row_priors import (
    WIDEST,
    Components,
    RateTrend,
    RowPrior,
    about_centers,
    size_inputs,
    width_factor,
)

# Steps stop after this many, or when the location moves by less than this many standard errors
# and the log width by less than this.
_MAX_STEPS, _LOCATION_TOLERANCE, _WIDTH_TOLERANCE = 30, 0.3, 0.03
# Curves start near their answer, and each of their steps is costly.
_CURVE_STEPS, _WIDTH_CURVE_STEPS = 5, 3
# Newton's method overshoots far from the answer, in the location and in the log width.
_LONGEST_STEP, _LONGEST_WIDTH_STEP = 2.0, 1.0
# Derivatives in the log width are taken over this distance.
_DIFFERENCE = 0.1
# Narrower priors lose the digits of the likelihood.
_NARROWEST = 1e-4
# Where the width is near zero, the rows tell little of its log, and steps would have no bound.
_DAMPING = 0.01
# The prior of the width leans away from zero by this power, and fades beyond this scale.
_BOUNDARY_POWER, _WIDTH_SCALE = 1.25, 2.0
# A log width that is known better than this needs no averaging. Others are tried at these many
# standard errors from the best, and pooled in threes.
_KNOWN_WIDTH, _WIDTH_NODES, _NODES_PER_POOL = 0.05, np.linspace(-5, 3.5, 18), 3
# Widths with less weight cannot move the end of an interval.
_NEGLIGIBLE_WEIGHT = 1e-3
# Keeps the equations solvable where rows carry next to no information.
_RIDGE = 1e-10


class TrendFit:
    """The state of a fit. It starts flat, and each method goes on from where the last one ended."""

    def __init__(
        self, link: Link, rows: Rows, outliers: ConjugateMixture, hidden: Hidden | None
    ) -> None:
        self.link, self.rows, (self.count, self.size) = link, rows, rows.counts
        self.hidden = hidden
        self.log_floor = count_terms(outliers, rows, hidden)[0][0] + np.log(outliers.weights[0])
        # A hidden count has a mean in `count`, and its variance is this share of what it was.
        self.unseen: Array | float = 0.0
        self.weights = np.array(rows.weights)  # less each row's chance of being an outlier
        pooled = link.location(self.weights @ self.count, self.weights @ self.size)
        self.centers = rows.centers
        self.center = self.centers.mean if self.centers else 0.0
        self.location = np.full(len(rows), self.center if self.centers else pooled)
        self.curves: tuple[Curve, ...] = ()
        self.width_curves: tuple[Curve, ...] = ()
        self.factor: Array | float = 1.0
        rate = link.rate(self.location)
        variance = link.variance(rate, self.size)
        self.noise = min(float(np.median(variance)) ** -0.5, 1.0)
        excess = self.weights @ ((self.count - rate * self.size) ** 2 - variance)
        spread = np.sqrt(np.maximum(excess / (self.weights @ variance**2), 0))
        self.width = float(np.clip(spread, self.noise * self.weights.sum() ** -0.25, 1))

    def fit_line(self, *, with_covariates: bool) -> RowPrior:
        covariates = self.rows.covariates
        self.basis = Basis.of(covariates if with_covariates else np.zeros_like(covariates))
        self.design = self.basis(covariates).T
        self._longest_step, self._last_step = _LONGEST_WIDTH_STEP, 0.0  # in the log width
        self.coef = np.append(np.mean(self.location - self.center), np.zeros(self.basis.size - 1))
        for _ in range(_MAX_STEPS):
            score, _ = self._scoring()
            gradient = self.design @ score
            step = self.covariance @ gradient
            self.coef = self.coef + step / max(np.abs(step @ self.design).max() / _LONGEST_STEP, 1)
            self.location = self.center + self.coef @ self.design
            if self._step_width() < _WIDTH_TOLERANCE and step @ gradient < _LOCATION_TOLERANCE**2:
                break
        else:
            warn_of_limit("Fitting the prior of the rates", _MAX_STEPS)
        return self.prior()

    def fit_location_curves(self) -> None:
        terms = [t for t in self._terms if t.column == 0 or not t.is_straight]
        for _ in range(_CURVE_STEPS):
            score, information = self._scoring()
            response = self.location - self.center + score / information
            coef, curves, fitted = fit_additive(self.design, terms, response, information)
            fitted += self.center
            if not curves and not self.curves:
                return
            step, self.coef, self.curves = fitted - self.location, coef, curves
            self.location = self.location + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            self._step_width()
            if information @ step**2 < 1:
                break
        self.location = fitted
        self._step_width()

    def fit_width_curves(self) -> None:
        ones = np.ones((1, len(self.rows)))
        for _ in range(_WIDTH_CURVE_STEPS):
            below, above = self._log_likelihoods(self.width * np.exp([-_DIFFERENCE, _DIFFERENCE]))
            score = (above - below) / (2 * _DIFFERENCE)
            # A row tells of the width as far as the prior accounts for its variance.
            expected = (
                (1 - self.unseen) * (1 - 1 / self._overdispersion(self.width))
            ) ** 2 + _DAMPING
            ratio = max(self.weights @ score**2 / (self.weights @ expected), 1)
            response = np.log(self.factor) + score / (ratio * expected)
            precision = ratio * expected * self.weights
            (level,), curves, fitted = fit_additive(ones, self._terms, response, precision)
            if not curves:
                break
            self.width_curves, self.factor = (
                curves,
                width_factor(fitted - level),
            )
            self.width = float(np.clip(self.width * width_factor(level), _NARROWEST, WIDEST))
        if self.width_curves:
            self._step_width()

    def prior(self) -> RowPrior:
        self._scoring()
        trend = RateTrend(self.basis, self.coef, self.covariance, self.curves, self.width_curves)
        if self.curves or self.width_curves:
            sizes = np.repeat(self.size, np.rint(self.rows.weights).astype(np.intp))
            trend = replace(trend, sizes=even_quantiles(sizes))
        if self.hidden:
            shown = self.information(self.width) * (self.rows.is_hidden == 0)
            trend = replace(trend, unsupported=self._covariance(shown) - self.covariance)
        only = Components.centered(np.ones(1), np.array([self.width]), np.ones(1))
        return RowPrior(trend, only)

    def averaged_widths(self) -> Components:
        """The posterior of the width, in a few pools."""
        weights, widths = np.ones(1), np.array([self.width])
        if self.width_error > _KNOWN_WIDTH:
            nodes = self.width * np.exp(min(self.width_error, 1) * _WIDTH_NODES)
            nodes = nodes.clip(_NARROWEST, WIDEST)
            mass = softmax(self._log_posterior(nodes)[0]).reshape(-1, _NODES_PER_POOL)
            weights, squares = mass.sum(axis=1), (mass * nodes.reshape(mass.shape) ** 2).sum(axis=1)
            kept = weights > _NEGLIGIBLE_WEIGHT
            weights, widths = weights[kept], np.sqrt(squares[kept] / weights[kept])
        totals = [self.information(width).sum() for width in (self.width, *widths)]
        return Components.centered(
            weights / weights.sum(), widths, totals[0] / np.array(totals[1:])
        )

    def information(self, width: float) -> Array:
        """What each entry tells of its location."""
        variance = self.link.variance(self.link.rate(self.location), self.size)
        return self.weights * variance / self._overdispersion(width) * (1 - self.unseen)

    def log_likelihoods(self, location: Array, width: Array) -> Array:
        """A line for each line of `location` or `width`."""
        return count_terms(
            self.link.priors(location, self._widened(width)), self.rows, self.hidden
        )[0]

    def dispersion_z_score(self) -> float:
        """How far the counts vary beyond their noise about the location, in standard errors."""
        self._scoring()
        rate = self.link.rate(self.location)
        variance, residuals = self.link.variance(rate, self.size), self.count - rate * self.size
        # With the skew taken out, each term has twice the squared variance as its own variance.
        terms = residuals**2 - (1 - 2 * self.link.event_share(rate)) * residuals - variance
        terms += self.unseen * variance * self._overdispersion(self.width)
        share = variance / (1 + variance)
        total = self.weights @ (terms / (1 + variance)) + self.leverage @ share
        return float(total / np.sqrt(2 * self.weights @ share**2))

    @cached_property
    def _terms(self) -> list[Term]:
        inputs = size_inputs(self.size, self.rows.covariates)
        return [term for column, values in enumerate(inputs) for term in terms_for(column, values)]

    def _scoring(self) -> tuple[Array, Array]:
        """Each entry's score and information. It also renews the covariance and the leverage."""
        rate = self.link.rate(self.location)
        if self.hidden:
            prior = self.link.priors(self.location, self._widened(self._by_row(self.width)))
            _, (self.count,), (variance,) = count_terms(prior, self.rows, self.hidden)
            total = self.link.variance(rate, self.size) * self._overdispersion(self.width)
            self.unseen = np.minimum(variance / total, 1 - LEAST_SEEN)
        information = self.information(self.width)
        self.covariance = self._covariance(information)
        self.leverage = information * np.einsum(
            "ij,ij->j", self.covariance @ self.design, self.design
        )
        score = self.weights * (self.count - rate * self.size) / self._overdispersion(self.width)
        leverage = self.leverage
        if self.link.family == "poisson":
            # Firth's term pulls a share toward a half, but a rate only upward. A count pulls back
            # by at most 1 / width**2, so the term gets at most half of that, or it could run off.
            leverage = np.minimum(leverage, self.weights / self._by_row(self.width) ** 2)
        return score + leverage * (0.5 - self.link.event_share(rate)), information

    def _covariance(self, information: Array) -> Array:
        gram = (self.design * information) @ self.design.T
        return np.linalg.inv(gram + _RIDGE * (gram[0, 0] or 1) * np.eye(len(gram)))

    def _step_width(self) -> float:
        """A step of Newton's method in the log width. Return its length."""
        (below, here, above), logs = self._log_posterior(
            self.width * np.exp([-_DIFFERENCE, 0, _DIFFERENCE])
        )
        self.weights = self.rows.weights * np.maximum(-np.expm1(self.log_floor - logs[1]), _RIDGE)
        slope, curvature = (
            (above - below) / (2 * _DIFFERENCE),
            (2 * here - below - above) / _DIFFERENCE**2,
        )
        if slope * self._last_step < 0 and abs(self._last_step) > self._longest_step / 2:
            self._longest_step /= 2  # or it might jump to and fro over the mode for ever
        step = self._last_step = slope / max(curvature, abs(slope) / self._longest_step, _RIDGE)
        before, self.width = (
            self.width,
            float(np.clip(self.width * np.exp(step), _NARROWEST, WIDEST)),
        )
        self.width_error = max(curvature, _RIDGE) ** -0.5
        return abs(np.log(self.width / before))

    def _log_posterior(self, widths: Array) -> tuple[Array, Array]:
        """The density of the log width at each of `widths`. Also each entry's log-likelihood."""
        logs = self._log_likelihoods(widths)
        # Integrating out a coefficient multiplies by its standard error.
        adjustment = 0.5 * np.log(self._overdispersion(widths[:, np.newaxis])) @ self.leverage
        prior = _BOUNDARY_POWER * np.log(widths / np.hypot(widths, self.noise))
        return logs @ self.rows.weights + adjustment + prior - (
            widths / _WIDTH_SCALE
        ) ** 2 / 2, logs

    def _log_likelihoods(self, widths: Array) -> Array:
        logs = self.log_likelihoods(self.location, self._by_row(widths[:, np.newaxis]))
        return np.logaddexp(logs, self.log_floor)

    def _overdispersion(self, width: Array | float) -> Array:
        return self.link.overdispersion(
            self.link.rate(self.location), self.size, self._widened(self._by_row(width))
        )

    def _widened(self, width: Array) -> Array:
        return about_centers(width, self.centers) if self.centers else width

    def _by_row(self, width: Array | float) -> Array:
        # The limits lie beyond those of the common width, whose derivatives must see past them.
        return np.clip(width * self.factor, _NARROWEST / 2, 2 * WIDEST)
