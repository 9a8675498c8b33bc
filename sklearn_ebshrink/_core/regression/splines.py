"""Additive penalised splines, in which each term must earn its place by marginal likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array

# At quantiles. The penalty, not their number, sets how much a curve bends.
_KNOTS = 12
# A range, or an eigenvalue, under this share of its scale is rounding error.
_NEGLIGIBLE = 1e-9
# Keeps the equations solvable when an unpenalised column is collinear with others.
_FIXED_RIDGE = 1e-12
# The second sweep lets each term be judged beside all the others.
_SWEEPS = 2
# Prior variances to try, over the variance of the best-measured direction of a term.
_VARIANCE_RATIOS = 2.0 ** np.arange(-2, 30)
# The least gain in log marginal likelihood that switches a term on.
_LEAST_HURDLE = 2.0


@dataclass(frozen=True, eq=False)
class Curve(Stored):
    """A broken line in one input, level beyond its last knots."""

    column: int  # of the inputs
    knots: Array
    values: Array
    variances: Array | None = None  # of the values, about their weighted mean

    def variance(self, inputs: Sequence[Array]) -> Array | float:
        if self.variances is None:
            return 0.0
        return np.interp(inputs[self.column], self.knots, self.variances)

    def __call__(self, inputs: Sequence[Array]) -> Array:
        return np.interp(inputs[self.column], self.knots, self.values)


@dataclass(frozen=True, eq=False)
class Term:
    """Broken lines whose coefficients share one prior variance."""

    column: int
    knots: Array
    shapes: Array  # (n_shapes, n_knots)
    design: Array  # (n_shapes, n_rows)


def terms_for(column: int, values: Array, *, trend: bool, bends: bool) -> list[Term]:
    """A straight trend, and bends that a random walk in the slope would give."""
    knots = np.unique(np.quantile(values, np.linspace(0, 1, _KNOTS), method="nearest"))
    if len(knots) == 1:  # one value has nearly all the rows
        knots = np.unique([values.min(), values.max()])
    # Column 0 is a logarithm, whose rounding error does not shrink with its value.
    if np.ptp(knots) <= _NEGLIGIBLE * max(np.abs(knots).max(), column == 0):
        return []
    # Knots that only rounding error tells apart would let a curve read that error.
    knots = knots[np.diff(knots, prepend=-np.inf) > _NEGLIGIBLE * np.ptp(knots)]
    position = (knots - knots[0]) / np.ptp(knots)
    families = [position[np.newaxis]] if trend else []
    if bends and len(knots) > 2:
        # Slopes change by a like amount at each knot, so detail goes where the rows are.
        hinges = np.maximum(position - position[1:-1, np.newaxis], 0)
        line = np.column_stack([np.ones(len(knots)), position])
        families.append(hinges - hinges @ line @ np.linalg.pinv(line))
    # One search for the knots serves all shapes. SplineTransformer takes milliseconds a call.
    place = np.interp(values, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    return [
        Term(column, knots, shapes, shapes[:, left] + (place - left) * np.diff(shapes)[:, left])
        for shapes in families
    ]


def fit_additive(
    fixed: Array, terms: Sequence[Term], response: Array, precision: Array
) -> tuple[Array, tuple[Curve, ...], Array]:
    """Return the coefficients of `fixed`, the curves that are switched on, and the fitted values.

    `fixed` has a line for each unpenalised column, and `precision` is one over the variance of
    each response.
    """
    design = np.vstack([fixed, *(term.design for term in terms)])
    weighted = design * precision
    gram, moments = weighted @ design.T, weighted @ response
    edges = np.cumsum([len(fixed), *(len(term.shapes) for term in terms)])
    blocks = [np.arange(start, stop) for start, stop in pairwise(edges)]
    penalty = np.full(len(design), np.inf)
    penalty[: len(fixed)] = _FIXED_RIDGE * np.diag(gram)[: len(fixed)]

    # A needless curve blurs a sharp prior. As with BIC, the bar for one rises with the rows.
    hurdle = max(_LEAST_HURDLE, 0.5 * np.log(len(response)))

    def solve(used: np.ndarray, right: Array) -> Array:
        return np.linalg.solve(gram[np.ix_(used, used)] + np.diag(penalty[used]), right[used])

    for _ in range(_SWEEPS):
        for block in blocks:
            penalty[block] = np.inf
            used = np.flatnonzero(np.isfinite(penalty))
            # What this term can explain that the others in use do not.
            projection = solve(used, gram[:, block])
            own = gram[np.ix_(block, block)]
            information = own - gram[np.ix_(block, used)] @ projection
            score = moments[block] - moments[used] @ projection
            penalty[block] = _best_penalty(information, score, _NEGLIGIBLE * own.trace(), hurdle)

    coef, used = np.zeros(len(design)), np.flatnonzero(np.isfinite(penalty))
    coef[used] = solve(used, moments)
    covariance = np.zeros_like(gram)
    covariance[np.ix_(used, used)] = solve(used, np.eye(len(gram))[:, used])

    def curve(term: Term, block: np.ndarray) -> Curve:
        centered = term.shapes - (weighted[block].sum(axis=1) / precision.sum())[:, np.newaxis]
        variances = np.einsum("ik,ij,jk->k", centered, covariance[np.ix_(block, block)], centered)
        return Curve(term.column, term.knots, coef[block] @ term.shapes, np.maximum(variances, 0))

    curves = tuple(
        curve(term, block)
        for term, block in zip(terms, blocks, strict=True)
        if np.isfinite(penalty[block[0]])
    )
    return coef[: len(fixed)], curves, coef @ design


def _best_penalty(information: Array, score: Array, negligible: float, hurdle: float) -> float:
    """The prior precision that best explains `score`; infinite if it gains under `hurdle`."""
    eigenvalues, vectors = np.linalg.eigh(information)
    kept = eigenvalues > negligible
    if not kept.any():
        return np.inf
    eigenvalues, z_squared = eigenvalues[kept], (score @ vectors[:, kept]) ** 2 / eigenvalues[kept]
    variances = _VARIANCE_RATIOS / eigenvalues.max()
    signal = variances[:, np.newaxis] * eigenvalues
    gains = 0.5 * (z_squared * signal / (1 + signal) - np.log1p(signal)).sum(axis=1)
    return 1 / variances[gains.argmax()] if gains.max() > hurdle else np.inf
