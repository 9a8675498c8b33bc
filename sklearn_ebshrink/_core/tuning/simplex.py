"""Weights that are non-negative and sum to one, and minimise a quadratic."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from ..mixtures.solver import NNLS_STEPS_PER_COMPONENT
from ..utils.arrays import Array

# Relative to the raw risk: among candidates that fit the same rule, the earliest gets the weight.
TIE_BREAK = 1e-7
# Equal candidates make the quadratic singular.
_RIDGE = 1e-9
# The weight, relative to the others, of the equation that holds the sum at one.
_CONSTRAINT_WEIGHT = 1e5


def minimize_on_simplex(quadratic: Array, linear: Array) -> Array:
    """Minimise ``w @ quadratic @ w + linear @ w`` over non-negative `w` that sums to one."""
    size = len(linear)
    ridge = _RIDGE * np.diag(1 + np.diag(quadratic))
    root = np.linalg.cholesky(quadratic + ridge).T
    # Subtracting a constant from `linear` changes nothing on the simplex.
    target = solve_triangular(root, (linear.min() - linear) / 2, trans="T")
    heavy = _CONSTRAINT_WEIGHT * (1 + np.abs(root).max())
    weights = nnls(
        np.vstack([np.full(size, heavy), root]),
        np.append(heavy, target),
        maxiter=NNLS_STEPS_PER_COMPONENT * size,
    )[0]
    return weights / weights.sum()
