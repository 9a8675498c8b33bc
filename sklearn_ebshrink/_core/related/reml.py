"""Fitting a mixed model's variances by Newton's method, while its rows are reweighted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..findings import warn_of_limit
from ..utils.arrays import Array
from ..utils.progress import tick
from .model import MixedModel, ModelRows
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
# The share of a step that is taken falls by the first factor when steps turn back, and otherwise
# recovers by the second.
_SLOWING, _RECOVERY = 0.5, 1.2
# The average information is too small for a variance that is far too large. This share of its
# slope makes up for that.
_SLOPE_SHARE = 0.3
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
    shared, last_step, rate, dispersion = None, 0 * model.variances.parameters, 1.0, 0.0
    for n_steps in range(_MAX_STEPS):
        tick(f"step {n_steps + 1} in fitting the variances")
        scores = Scores.of(model, n_draws, shared, for_derivatives=True)
        gradient, information = _posterior_derivatives(scores, residuals or Residuals())
        step = _limited_step(information, gradient, rows)
        working, variances, change = model.working, model.variances, 0.0
        if reweighting:
            new = reweighting(scores)
            working, variances, dispersion = new.working, new.variances, new.dispersion
            change = float(np.sqrt(np.mean(new.change**2)))
        if step @ gradient < 2 * _LEAST_GAIN * blur**2 and change < _LEAST_CHANGE * blur:
            break
        turns_back = (
            step @ information @ last_step < -_SLOWING * last_step @ information @ last_step / rate
        )
        rate = rate * _SLOWING if turns_back else min(rate * _RECOVERY, 1)
        last_step = rate * step * (n_steps >= _FIRST_STEPS or change < 1)
        variances = replace(variances, parameters=variances.parameters + last_step)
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
    values, vectors = np.linalg.eigh(information)  # rounding can leave it indefinite
    information = (vectors * np.maximum(values, 0)) @ vectors.T
    prior_gradient, prior_information = formula.prior_derivatives(variances.parameters)
    return gradient + prior_gradient, information + np.diag(prior_information)


def _limited_step(information: Array, gradient: Array, rows: ModelRows) -> Array:
    """Return Newton's step, damped until no parameter moves too far."""
    added, logs = np.zeros(len(gradient)), rows.formula.variance_positions
    added[logs] = _SLOPE_SHARE * np.maximum(-gradient[logs], 0)
    values, vectors = np.linalg.eigh(information + np.diag(added))
    values, damping = np.maximum(values, 0), _LEAST_GAIN
    while np.abs(step := vectors @ (gradient @ vectors / (values + damping))).max() > _LONGEST_STEP:
        damping *= 2
    return step
