"""The one solver for mixture weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

from ..findings import warn_caller
from ..utils.arrays import Array
from ..utils.parameters import check_number
from .prior import normalize_logs

# The start is a few EM steps on about this many components, spread over the grid.
_STARTING_COMPONENTS = 24
_STARTING_STEPS = 5
# A row whose best starting component has less than this share of its best likelihood adds that one.
_NEGLECTED_SHARE = 0.01
# Keeps the scaling of the Hessian finite for a component that explains no row.
_LEAST_CURVATURE = 1e-6
# Neighbouring components are nearly collinear, and Cholesky needs this much room.
_RIDGE = 1e-11
# Far more than the two or three passes per component that the active-set method takes.
NNLS_STEPS_PER_COMPONENT = 100
# A step may lower a row's density by at most this share: a collapsed one is slow to recover.
_LARGEST_DROP = 0.95
# Armijo's rule: halve the step until it gains this share of what its slope promises.
_SUFFICIENT_GAIN = 0.01
_MAX_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class Solution:
    """Mixture weights, and how near they are to the maximum of the likelihood.

    `gap` is the largest mean of ``likelihood / marginal`` over the components, less one. It is
    zero at the maximum, and bounds how far below it the mean log-likelihood is.
    """

    weights: Array
    log_likelihood: float  # the mean over rows
    gap: float
    n_iter: int


@dataclass(frozen=True)
class Solver:
    """Newton's method on the components in use and those that most want to enter."""

    tol: float = 1e-6
    max_iter: int = 200

    def __post_init__(self) -> None:
        check_number("tol", self.tol, above=0)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)

    def solve(self, likelihoods: Array, counts: Array) -> Solution:
        """Maximise ``counts @ log(weights @ likelihoods)``.

        `likelihoods` has a line for each component, with similar components next to each other,
        and each of its columns may be scaled freely.
        """
        shares = counts / counts.sum()
        weights, n_iter = _starting_weights(likelihoods, shares), 0
        while True:
            marginal = weights @ likelihoods
            gradient = likelihoods @ (shares / marginal)
            gap, n_iter = max(float(gradient.max()) - 1, 0.0), n_iter + 1
            if not np.isfinite(gap):  # SciPy's nnls would corrupt memory on what follows
                raise FloatingPointError("The likelihoods of a mixture are not finite.")
            if gap <= self.tol or n_iter >= self.max_iter:
                return Solution(weights, float(shares @ np.log(marginal)), gap, n_iter)
            # Of the unused components that would raise the likelihood, take the local peaks.
            padded = np.concatenate([[0], gradient, [0]])
            entering = (gradient > 1) & (gradient >= padded[:-2]) & (gradient >= padded[2:])
            active = np.flatnonzero((weights > 0) | entering)
            weights[active] = _newton_step(likelihoods[active] / marginal, shares, weights[active])

    def solve_logs(self, logs: Array, counts: Array) -> Solution:
        """The same on log-likelihoods, which are overwritten."""
        likelihoods, log_totals = normalize_logs(logs)
        solution = self.solve(likelihoods, counts)
        offset = float(counts @ log_totals / counts.sum())
        return replace(solution, log_likelihood=solution.log_likelihood + offset)

    def warn_if_short(self, solution: Solution, owner: str) -> None:
        if solution.gap > self.tol:
            warn_caller(
                f"{owner} stopped after {solution.n_iter} iterations with an optimality gap of "
                f"{solution.gap:.2g}, above tol={self.tol:g}. Its prior may be a little off. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
            )


def _starting_weights(likelihoods: Array, shares: Array) -> Array:
    """A few EM steps on a subset of the components that explains every row."""
    chosen = np.zeros(len(likelihoods), dtype=bool)
    chosen[:: -(-len(likelihoods) // _STARTING_COMPONENTS)] = True
    neglected = likelihoods[chosen].max(axis=0) < _NEGLECTED_SHARE * likelihoods.max(axis=0)
    chosen[likelihoods[:, neglected].argmax(axis=0)] = True
    subset, part = likelihoods[chosen], np.full(chosen.sum(), 1 / chosen.sum())
    for _ in range(_STARTING_STEPS):
        part *= subset @ (shares / (part @ subset))
    weights = np.zeros(len(likelihoods))
    weights[chosen] = part
    return weights


def _newton_step(ratios: Array, shares: Array, weights: Array) -> Array:
    """Improve `weights`, given ``ratios = likelihoods / marginal``.

    Adding the sum of the weights to minus the log-likelihood makes the optimum sum to one by
    itself, so the quadratic model is a non-negative least-squares problem.
    """
    rooted = ratios * np.sqrt(shares)
    hessian, gradient = rooted @ rooted.T, ratios @ shares
    scaling = np.sqrt(np.diag(hessian)) + _LEAST_CURVATURE
    # The ridge is centred on the current weights, so it leaves the optimum where it is.
    root = np.linalg.cholesky(
        hessian / np.outer(scaling, scaling) + _RIDGE * np.eye(len(scaling))
    ).T
    newton = solve_triangular(root, (gradient - 1) / scaling, trans="T", check_finite=False)
    target = (
        nnls(
            root,
            root @ (scaling * weights) + newton,
            maxiter=NNLS_STEPS_PER_COMPONENT * len(scaling),
        )[0]
        / scaling
    )
    direction = target - weights
    change, descent = direction @ ratios, float((gradient - 1) @ direction)
    step = 1.0 if change.min() > -_LARGEST_DROP else -_LARGEST_DROP / change.min()
    for _ in range(_MAX_HALVINGS):
        if (
            shares @ np.log1p(step * change) - step * direction.sum()
            >= _SUFFICIENT_GAIN * step * descent
        ):
            break
        step /= 2
    weights = target if step == 1 else weights + step * direction
    return weights / weights.sum()
