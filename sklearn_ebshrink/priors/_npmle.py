"""The nonparametric maximum-likelihood prior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.docs import with_shared_docs
from .._core.regression import Basis, Plane
from .._core.rows import Array, Rows, Training
from .._core.summaries import spaced_sample
from .._core.weights import Solver
from ._base import NonparametricShrinker
from ._likelihood import compress, fit_nonparametric
from ._location_scale import LocationScale, fit_plane
from ._rule import BayesRule, DensityFloor, floored_shift
from ._shift import posterior_shift

_MAX_REFINING_ROWS = 100_000
_MAX_REFINING_ROUNDS = 20


@with_shared_docs()
class NPMLE(NonparametricShrinker):
    """The prior of any shape that has the greatest likelihood (Kiefer and Wolfowitz).

    The prior is the same at every sigma; see :class:`CLOSE` if it may not be. With covariates,
    it is the prior of the residuals from a linear regression.

    Parameters
    ----------
    %(smoothing_parameter)s
    %(solver_parameters)s
    %(search_parameters)s

    Attributes
    ----------
    prior_ : MixturePrior
        The prior of ``mu - covariates @ coef_``.
    coef_ : ndarray of shape (n_covariates,)
        The regression coefficients.
    smoothing_ : float
        The smoothing in use.
    %(solver_attributes)s
    %(search_attributes)s

    Examples
    --------
    >>> from sklearn_ebshrink import NPMLE, datasets
    >>> X, _, _ = datasets.make_nest(prior="two_point", random_state=0)
    >>> NPMLE().fit(X).predict([[2.4, 0.4], [2.4, 0.0]]).round(1)
    array([2.9, 2.4])
    """

    def _fit_rule(self, data: Training) -> BayesRule:
        linear = fit_plane(data.rows)[0]
        plane, variance = linear.plane, linear.variance
        floor = DensityFloor.for_table(len(data.rows), np.sqrt(variance))
        if plane.coef.any() and variance > 0:
            plane = _refine(plane, data.rows, floor, self._solver)
        fit = self._fit_prior(replace(data, rows=plane.residuals(data.rows)), floor)
        self._report(fit)
        intercept, self.coef_ = plane.in_units(data.units)
        self.prior_ = fit.prior.affine(intercept, data.units.scale)
        return BayesRule(
            fit.prior, floor, LocationScale(plane, linear.coef_covariance), len(data.rows)
        )


def _refine(plane: Plane, rows: Rows, floor: DensityFloor, solver: Solver) -> Plane:
    """Raise the likelihood by turns in the prior and in the coefficients.

    When the residuals are far from normal, this is much more precise than least squares.
    """
    rows = spaced_sample(rows, _MAX_REFINING_ROWS)
    basis = Basis.of(rows.covariates)
    design, log_floor = basis(rows.covariates), floor.log_density(rows.sigma)
    for _ in range(_MAX_REFINING_ROUNDS):
        residuals = plane.residuals(rows)
        prior = fit_nonparametric(compress(residuals), 0.1 * floor.spread, floor, solver).prior
        scores = design.T * -floored_shift(prior, floor, residuals.x, rows.sigma)[0] / rows.sigma**2
        step = np.linalg.lstsq(scores @ scores.T, scores.sum(axis=1), rcond=None)[0]
        sizes = np.array([0, 0.25, 1])
        trials: Array = residuals.x - sizes[:, np.newaxis] * (design @ step)
        totals = [
            np.maximum(posterior_shift(prior, x, rows.sigma)[2], log_floor).sum() for x in trials
        ]
        if max(totals) < totals[0] + 0.01:
            break
        plane = plane + basis.plane(sizes[np.argmax(totals)] * step)
    return plane
