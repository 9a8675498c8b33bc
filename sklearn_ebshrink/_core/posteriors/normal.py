"""The hierarchical normal model, by quadrature over the spread ``tau``.

The centre has a flat prior, and ``tau`` has ``(tau**2 + s**2) ** -0.5`` with ``s`` the median
sigma. That is flat in ``u = asinh(tau / s)``, where the grids are even. A further factor of
``tanh(u) ** 0.25`` leans away from zero.
"""

from __future__ import annotations

import numpy as np

from .evidence import Evidence
from .models import Model, Weighted

# Each pass narrows the grid to where the log posterior is within this of its maximum.
_N_PASSES, _N_POINTS, _LOG_RANGE = 4, 36, 9.0
# The last grid is pooled into this many models, or into one if tau is known to within this ratio.
_N_MODELS, _NARROW_RATIO = 12, 1.2
# The first grid reaches this many times the widest residual or sigma. Few rows allow a large tau.
_REACH = 100
# Without it, a spread that the rows can barely detect gets 85% coverage, not 88%. A higher power
# would widen the intervals by over a tenth where there is no spread.
_BOUNDARY_POWER = 0.25
# Models with less weight cannot move the end of an interval.
_NEGLIGIBLE_WEIGHT = 1e-4


def fit_normal(evidence: Evidence) -> tuple[Weighted, float]:
    """Return the models with their weights, and the log-likelihood of the best."""
    inliers = evidence.without_outliers()
    typical = inliers.typical_sigma
    low, high = 0.0, np.arcsinh(_REACH * max(np.abs(inliers.cells.x).max() / typical, 1))
    for _ in range(_N_PASSES):
        edges = np.linspace(low, high, _N_POINTS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        spreads = typical * np.sinh(middles)
        centers, _, logs = inliers.centers(spreads)
        logs = logs + _BOUNDARY_POWER * np.log(np.tanh(middles))
        likely = np.flatnonzero(logs > logs.max() - _LOG_RANGE)
        if len(likely) > _N_POINTS // 2:
            break
        low, high = edges[max(likely[0] - 1, 0)], edges[min(likely[-1] + 2, _N_POINTS)]
    best = [logs.argmax()]
    log_likelihood = evidence.total(evidence.log_likelihoods(centers[best], spreads[best])[0])

    n_models = 1 if spreads[likely[-1]] < _NARROW_RATIO * spreads[likely[0]] else _N_MODELS
    mass = np.exp(np.maximum(logs - logs.max(), -2 * _LOG_RANGE)).reshape(n_models, -1)
    pooled = np.sqrt(np.average(spreads.reshape(n_models, -1) ** 2, axis=1, weights=mass))
    kept = mass.sum(axis=1) > _NEGLIGIBLE_WEIGHT * mass.sum()
    pooled, weights = pooled[kept], mass[kept].sum(axis=1)
    centers, variances, _ = inliers.centers(pooled)
    inflation = (pooled**2 + typical**2) / (spreads[best] ** 2 + typical**2)
    models = [
        Model(np.ones(1), centers[[i]], pooled[[i]], variances[[i]], inflation[i])
        for i in range(len(pooled))
    ]
    return tuple(zip(models, weights / weights.sum(), strict=True)), log_likelihood
