"""The hierarchical normal model, by quadrature over the spread ``tau``.

The centre has a flat prior, and ``tau`` has ``(tau**2 + s**2) ** -0.5`` with ``s`` the median
sigma. That is flat in ``u = asinh(tau / s)``, where the grids are even. A further factor of
``tanh(u) ** 0.25`` leans away from zero.
"""

from __future__ import annotations

import numpy as np

from ..utils.arrays import Array
from .prior import Evidence, Prior

# Each pass narrows the grid to where the log posterior is within this of its maximum.
_N_PASSES, _N_POINTS, _LOG_RANGE = 5, 18, 9.0
# The last grid is pooled into this many priors, or into one if tau is known to within this ratio.
_N_PRIORS, _NARROW_RATIO = 9, 1.5
# The first grid reaches this many times the widest residual or sigma. Few rows allow a large tau.
_REACH = 100
# Without it, a spread that the rows can barely detect gets 85% coverage, not 88%. A higher power
# would widen the intervals by over a tenth where there is no spread.
_BOUNDARY_POWER = 0.25
# Priors with less weight cannot move the end of an interval.
_NEGLIGIBLE_WEIGHT = 1e-4
# Newton's method stops within this many standard errors. Each step is held to this share of the
# last one's limit, so that it settles even where the likelihood is not concave.
_MAX_STEPS, _TOLERANCE, _NARROWING = 20, 0.1, 0.8


def fit_normal(evidence: Evidence, has_intercept: bool) -> tuple[list[Prior], Array, Prior]:
    """Return normal priors of several spreads, their weights, and the likeliest one."""
    cells, typical = evidence.cells, evidence.typical_variance

    def centers_at(variances: Array) -> tuple[Array, Array]:
        if not has_intercept:
            return 0 * variances, 0 * variances
        weights = cells.count / (variances[:, np.newaxis] + cells.total_sigma**2)
        errors = 1 / weights.sum(axis=1)
        centers = weights @ cells.x * errors
        return (
            _newton(evidence, centers, variances) if evidence.residuals.event else (centers, errors)
        )

    low, high = 0.0, np.arcsinh(_REACH * max(np.abs(cells.x).max() / np.sqrt(typical), 1))
    for _ in range(_N_PASSES):
        edges = np.linspace(low, high, _N_POINTS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        variances = typical * np.sinh(middles) ** 2
        centers, errors = centers_at(variances)
        logs = evidence.log_likelihoods(centers, variances)[0] @ cells.count
        logs += _BOUNDARY_POWER * np.log(np.tanh(middles))
        # Integrating out a coefficient multiplies by its standard error.
        logs += evidence.n_coef * np.log(variances + typical) / 2
        logs += np.log(errors) / 2 if has_intercept else 0
        likely = np.flatnonzero(logs > logs.max() - _LOG_RANGE)
        if len(likely) > _N_POINTS // 2:
            break
        low, high = edges[max(likely[0] - 1, 0)], edges[min(likely[-1] + 2, _N_POINTS)]

    n_priors = 1 if variances[likely[-1]] < _NARROW_RATIO**2 * variances[likely[0]] else _N_PRIORS
    mass = np.exp(np.maximum(logs - logs.max(), -2 * _LOG_RANGE)).reshape(n_priors, -1)
    pooled = np.average(variances.reshape(n_priors, -1), axis=1, weights=mass)
    kept = mass.sum(axis=1) > _NEGLIGIBLE_WEIGHT * mass.sum()
    variances = np.append(pooled[kept], variances[logs.argmax()])
    centers, errors = centers_at(variances)
    *priors, likeliest = (
        Prior(np.ones(1), centers[[i]], variances[[i]], errors[[i]]) for i in range(len(variances))
    )
    return priors, mass[kept].sum(axis=1) / mass[kept].sum(), likeliest


def _newton(evidence: Evidence, centers: Array, variances: Array) -> tuple[Array, Array]:
    """The likeliest centre for each variance, and its own variance, where no formula gives them."""
    total = variances + evidence.typical_variance
    for n_steps in range(_MAX_STEPS):
        _, score, information = (
            np.array(evidence.log_likelihoods(centers, variances)) @ evidence.count
        )
        errors = 1 / np.maximum(information, 1 / total)  # as from one row, at least
        if np.all(score**2 * errors < _TOLERANCE**2):
            break
        limit = np.sqrt(total) * _NARROWING**n_steps
        centers = centers - np.clip(score * errors, -limit, limit)
    return centers, errors
