"""Fitting a mixed model's variances by Newton's method, while its rows are reweighted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..findings import warn_of_limit
from ..utils.arrays import Array
from ..utils.progress import tick
from .formula import Formula
from .model import MixedModel
from .reweighting import Reweighting
from .scores import Scores

_MAX_STEPS = 150
# The steps stop when the log-likelihood would gain less than this, and when the reweighting moves
# the rows by less than this many standard deviations. Random draws blur both by this factor.
_LEAST_GAIN, _LEAST_CHANGE, _BLUR = 1e-3, 5e-3, 5.0
# No step changes a parameter by more than this.
_LONGEST_STEP = 2.0
# Outliers are sought for this many steps before they can inflate a variance.
_FIRST_STEPS = 2
# The curvature that the steps have shown beyond the average information fades by this factor at
# each step. One step can raise it by at most this factor.
_FADING, _LARGEST_RISE = 0.8, 5.0
# The average information is too small for a variance that is far too large. This share of its
# slope makes up for that.
_SLOPE_SHARE = 0.3
# A power that scales shared effects moves the centres, and most of all where the size is far from
# that of the rows which measured it. These are `a` and `b` of a prior that takes a power of one
# standard error to a seventh, and spares one of five. With ``a < 8 b`` there is only one mode.
_PULL, _PULL_WIDTH = 3.0, 0.5
# Draws number this many products with an entry of the design, within these limits.
_DRAW_WORK, _N_DRAWS = 2e6, (12, 64)


@dataclass(frozen=True)
class Residuals:
    """Further residuals that have the own variance: their degrees of freedom and sum of squares."""

    df: float = 0.0
    squares: float = 0.0


@dataclass(frozen=True, eq=False)
class VarianceFit:
    scores: Scores  # at the last parameters
    information: Array
    dispersion: float  # of the units' factors

    @property
    def n_free_parameters(self) -> float:
        """The effective number of parameters and factors that were fitted, beside the own variance.

        The log density of rows that were left out is too high by about this much, as in AIC.
        """
        model = self.scores.model
        prior = model.formula.prior_derivatives(model.variances.parameters)[1]
        count = np.sum(1 - prior * np.diag(np.linalg.inv(self.information))) - 1
        leverage = self.dispersion * np.bincount(model.rows.units, self.scores.inner.leverage).clip(
            0
        )
        return float(max(count, 0) + np.sum(leverage / (1 + leverage)))


def fit_variances(
    model: MixedModel, reweighting: Reweighting | None, residuals: Residuals | None = None
) -> VarianceFit:
    """Find the posterior mode of the parameters, starting from those of `model`."""
    rows, blur = model.rows, 1.0 if model.formula.is_exact else _BLUR
    n_draws = int(np.clip(_DRAW_WORK / rows.design.n_entries, *_N_DRAWS))
    shared, dispersion, newton = None, 0.0, Newton(rows.formula)
    for n_steps in range(_MAX_STEPS):
        tick(f"step {n_steps + 1} in fitting the variances")
        scores = Scores.of(model, n_draws, shared, for_derivatives=True)
        gradient, information = _posterior_derivatives(scores, residuals or Residuals())
        gain = newton.step(information, gradient) @ gradient / 2
        working, variances, change = model.working, model.variances, 0.0
        if reweighting:
            new = reweighting(scores)
            working, variances, dispersion = new.working, new.variances, new.dispersion
            change = float(np.sqrt(np.mean(new.change**2)))
        if gain < _LEAST_GAIN * blur**2 and change < _LEAST_CHANGE * blur:
            break
        if n_steps >= _FIRST_STEPS or change < 1:
            parameters = variances.parameters + newton.take_step(information, gradient)
            variances = replace(variances, parameters=parameters)
        model, shared = MixedModel(rows, variances, working), scores.solution.shared
    else:
        warn_of_limit("Fitting the variances of related rows", _MAX_STEPS)
    return VarianceFit(scores, information, dispersion)


def _posterior_derivatives(scores: Scores, residuals: Residuals) -> tuple[Array, Array]:
    """Return the gradient of the log posterior in the parameters, and their information."""
    formula, variances = scores.formula, scores.model.variances
    gradient, information = scores.derivatives()
    own = formula.variance_positions[-1]
    squares = residuals.squares / (variances.unit * np.exp(variances.parameters[own]))
    gradient[own] += (squares - residuals.df) / 2
    information[own, own] += squares / 2
    information = _positive_part(information)  # rounding can leave it indefinite
    prior_gradient, prior_information = formula.prior_derivatives(variances.parameters)
    powers = formula.outer_power_positions
    pull = _pull_to_zero(variances.parameters[powers], information[powers, powers])
    prior_gradient[powers] -= pull * variances.parameters[powers]
    prior_information[powers] += pull
    return gradient + prior_gradient, information + np.diag(prior_information)


def _pull_to_zero(values: Array, information: Array) -> Array:
    """Return the precisions by which heavy-tailed priors hold values near zero, unless it is clear.

    The log prior is ``-a log(b + z**2) / 2``, where ``z`` is a value over its standard error.
    """
    return _PULL * information / (_PULL_WIDTH + information * values**2)


class Newton:
    """Steps that learn where the average information understates the curvature.

    There they would swing to and fro. The update is that of Broyden, Fletcher, Goldfarb and Shanno,
    applied only when it adds curvature.
    """

    def __init__(self, formula: Formula) -> None:
        self._logs, size = formula.variance_positions, len(formula.start())
        self._added: Array = np.zeros((size, size))
        self._last_step: Array = np.zeros(size)
        self._last_gradient: Array = np.zeros(size)

    def step(self, information: Array, gradient: Array) -> Array:
        """Return Newton's step, damped until no parameter moves too far."""
        added = np.zeros(len(gradient))
        added[self._logs] = _SLOPE_SHARE * np.maximum(-gradient[self._logs], 0)
        values, vectors = np.linalg.eigh(information + np.diag(added))
        values, damping = np.maximum(values, 0), _LEAST_GAIN
        while (
            np.abs(step := vectors @ (gradient @ vectors / (values + damping))).max()
            > _LONGEST_STEP
        ):
            damping *= 2
        return step

    def take_step(self, information: Array, gradient: Array) -> Array:
        """Return the next step, after learning from how the last one changed the gradient."""
        curvature, last = information + _FADING * self._added, self._last_step
        expected, seen = curvature @ last, self._last_gradient - gradient
        if seen @ last > expected @ last > 0:
            # The reweighting moves the gradient too, which after a short step could pass for
            # anything.
            rise = float(np.sqrt(seen @ np.linalg.solve(curvature, seen) / (expected @ last)))
            seen = expected + (seen - expected) * min(_LARGEST_RISE / rise, 1)
            curvature += np.outer(seen, seen) / (seen @ last) - np.outer(expected, expected) / (
                expected @ last
            )
        self._added = _positive_part(curvature - information)
        self._last_step, self._last_gradient = (
            self.step(information + self._added, gradient),
            gradient,
        )
        return self._last_step


def _positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
