"""Weighing candidates by their losses on held-out rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from ..data.rows import SIGMA_LIMITS, Rows
from ..data.sampling import noise_ceiling
from ..data.ties import Lattice
from ..mixtures.solver import NNLS_STEPS_PER_COMPONENT
from ..utils.arrays import Array, Mask

# Below about this many rows, standard errors are themselves too uncertain to take at face value.
_FEW_ROWS = 40
# Relative to the losses: among candidates that fit the same rule, the earliest gets the weight.
_TIE_BREAK = 1e-7
# Equal candidates make the quadratic singular.
_RIDGE = 1e-9
# The weight, relative to the others, of the equation that holds the sum at one.
_CONSTRAINT_WEIGHT = 1e5

# What the default candidates are, for summaries and plots.
MEANINGS = {
    "one_prior": "one prior for all rows",
    "normal": "a normal prior",
    "close_normal": "a normal prior that follows the standard error",
    "smooth_npmle": "a smooth prior of any shape",
    "close_npmle": "a prior of any shape that follows the standard error",
    "npmle": "a prior of any shape",
    "student": "a prior of any shape, with t noise",
    "student_scaled": "a prior that scales with the variance, with t noise",
    "close": "a prior that follows the standard error",
    "one_variance": "a prior of any shape, with one variance for all rows",
    "pooled": "a normal prior, with one pooled variance",
    "pooled_curves": "a normal prior that follows the size, with one pooled variance",
    "moderated": "a normal prior, with moderated variances",
    "stabilized": "a prior of any shape, with a variance that follows the mean",
    "conjugate": "one prior for all rates",
    "regression": "rates that follow the covariates",
    "curves": "rates that follow the trials or exposure, and any covariates",
    "curves_npmle": "a prior of any shape that follows the trials or exposure, and any covariates",
    "columns": "each estimate by itself",
    "mixture": "a joint mixture of normals",
    "curves_normal": "a joint normal prior that follows the standard errors",
    "curves_mixture": "a joint mixture that follows the standard errors",
}
# In thinning, a lesser weight is none, and so is a miss under this share of the lines' variance.
_LEAST_WEIGHT, _CLOSE_ENOUGH = 1e-3, 1e-3


@dataclass(frozen=True, eq=False)
class Weighing:
    weights: Array
    risks: Array  # each candidate's mean loss, or NaN if it could get no weight
    errors: Array  # of each one's difference from the best
    risk: float  # of the weighted candidates together

    def leaderboard(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        order = np.argsort(self.risks, kind="stable")
        columns = {
            "name": names,
            "risk": self.risks,
            "difference_se": self.errors,
            "weight": self.weights,
        }
        return {title: np.array(column)[order] for title, column in columns.items()}


def weigh(
    losses: Array,
    estimates: Array | None = None,
    *,
    se_penalty: float,
    counts: Array | None = None,
    repeats: float = 1.0,
    reference: Array | None = None,
    eligible: Mask | None = None,
    step_cost: float = 0.0,
) -> Weighing:
    """The weights whose mixture of the candidates has the least held-out loss.

    `losses` has a line for each candidate and a column for each row. They are the squared errors
    of `estimates`, summed over any further axis, or without those minus log-likelihoods. A count
    above one stands for several rows, and one below it discounts a row. Each row was held out
    `repeats` times.

    A candidate pays `se_penalty` standard errors of its difference from the `reference` weights, by
    default those of the first eligible one. So weak evidence leaves the weights there. It also
    pays `step_cost` of the total loss for each candidate before it.
    """
    size, n_rows = losses.shape
    counts = np.ones(n_rows) if counts is None else counts
    eligible = np.ones(size, dtype=bool) if eligible is None else eligible
    reference = np.eye(size)[eligible.argmax()] if reference is None else reference
    shares, n_distinct = counts / counts.sum(), counts.sum() / repeats
    risks = losses @ shares

    def errors_from(weights: Array) -> Array:
        differences = losses - weights @ losses - (risks - weights @ risks)[:, np.newaxis]
        return np.sqrt(differences**2 @ (shares * np.minimum(counts, 1)) / max(n_distinct - 1, 1))

    # A mixture has its candidates' mean loss, less a gain for each pair that disagrees.
    gains = np.array([_gains(losses, estimates, index) @ shares for index in range(size)])
    choices = np.vstack([reference, np.eye(size)[eligible]])
    penalties = se_penalty * (1 + _FEW_ROWS / n_distinct) * errors_from(reference)[eligible]
    risks_and_costs = risks + step_cost * np.arange(size) / counts.sum()
    quadratic = (gains[:1] + gains[:, :1] - gains) / 2
    linear = choices @ (risks_and_costs - np.diag(quadratic)) + np.append(0, penalties)
    unit = np.abs(reference @ losses) @ shares or 1.0
    weights = (
        _minimize_on_simplex(
            choices @ quadratic @ choices.T / unit,
            linear / unit + _TIE_BREAK * np.arange(len(choices)),
        )
        @ choices
    )
    shown = np.where(eligible, risks, np.nan)
    errors = errors_from(np.eye(size)[np.nanargmin(shown)])
    return Weighing(weights, shown, errors, float(weights @ risks - weights @ gains @ weights / 2))


def _gains(losses: Array, estimates: Array | None, index: int) -> Array:
    """Four times what an even mixture of each candidate with one of them gains on their mean."""
    if estimates is not None:
        return ((estimates - estimates[index]) ** 2).reshape(*losses.shape, -1).sum(axis=2)
    half = (losses - losses[index]) / 2
    return 4 * (np.logaddexp(half, -half) - np.log(2))


def thinned_weights(weights: Array, estimates: Array, first: int, n_kept: int) -> Array:
    """Weights on the `first` and a few other lines of `estimates`, with nearly the same mean."""
    gaps = estimates - weights @ estimates
    gram = gaps @ gaps.T
    gram /= np.diag(gram) @ weights or 1.0
    shares: Array = np.ones(1)
    kept, is_open = [first], weights > _LEAST_WEIGHT
    for _ in range(n_kept - 1):
        is_open[kept] = False
        overlap = gram[:, kept] @ shares
        miss = shares @ overlap[kept]
        if miss < _CLOSE_ENOUGH or not is_open.any():
            break
        # What the best step toward each line would take off the squared miss.
        distance = np.maximum(np.diag(gram) - 2 * overlap + miss, _RIDGE)
        gains = np.maximum(miss - overlap, 0) ** 2 / distance
        kept.append(int(np.where(is_open, gains, -1).argmax()))
        shares = _minimize_on_simplex(gram[np.ix_(kept, kept)], np.zeros(len(kept)))
    return shares @ np.eye(len(weights))[kept]


def _minimize_on_simplex(quadratic: Array, linear: Array) -> Array:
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


@dataclass(frozen=True)
class TemperedScoring:
    """How to score rules that send very noisy rows to the centre.

    Such a row says nothing about which rule is better, but the noise in its SURE would swamp
    the other rows. So no row counts for more than one whose sigma is `ceiling`.
    """

    lattice: Lattice
    ceiling: float

    @classmethod
    def of(cls, rows: Rows) -> TemperedScoring:
        return cls(Lattice.of(rows), noise_ceiling(rows))

    def capped(self, rows: Rows) -> Rows:
        """Rows beyond the cap have next to no weight, and their squares might overflow."""
        return replace(rows, sigma=np.minimum(rows.sigma, SIGMA_LIMITS[1] * self.ceiling))

    def weights(self, rows: Rows) -> Array:
        return rows.weights * np.minimum(self.ceiling / rows.sigma, 1) ** 2
