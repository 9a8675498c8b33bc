"""Mixtures of normals of one width, for a ladder of widths, with and without exact zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.cells import Cells
from ..mixtures.grid import small_sigma
from ..mixtures.likelihood import floored_likelihoods
from ..mixtures.solver import Solver
from ..utils.arrays import Array
from .evidence import Evidence
from .models import Model, Weighted
from .weights import component_penalty, model_weights

# Widths fall by this ratio, or by a steeper one if they would need more rungs than this.
_RUNG_RATIO, _MAX_RUNGS = 0.72, 12
# The last rung is this share of the least spread that the rows can detect.
_FINEST_OVER_DETECTABLE = 0.5
# Beside exact zeros, no component may lie within this many of the least sigmas of them.
_NULL_CLEARANCE = 1.0
# As in ashr, zero is credited with extra rows, so that its share errs on the high side. Small
# tables get no more than this share of their rows.
_NULL_ROWS, _MAX_NULL_CREDIT = 9, 0.02
# A lesser share of zeros is as likely to be a ripple of a smooth prior.
_LEAST_NULL_SHARE = 0.03
# The spread of the zeros trades off against the other components, which hide about half of it.
_BLUR_INFLATION = 2.0
# The log-likelihoods are compared in total, so they must be good to about this much.
_TOLERANCE = 0.05
# Keeps the information matrix invertible when components outnumber what the rows can tell.
_RIDGE = 1e-9
# Estimated from a few rows, the joint variance can be this many times too large by chance.
_CHANCE_INFLATION = 3


@dataclass(frozen=True, eq=False)
class Family:
    models: list[Model]
    scores: Array  # penalised log-likelihoods
    widths: Array

    @property
    def best_score(self) -> float:
        return float(self.scores.max(initial=-np.inf))

    @property
    def null_share(self) -> float:
        return self.models[self.scores.argmax()].null_share if self.models else 0.0

    def weighted(self) -> Weighted:
        # The prior on the width is flat, and the rungs are spaced in proportion to it.
        weights = model_weights(self.scores + np.log(self.widths))
        return tuple((m, float(w)) for m, w in zip(self.models, weights, strict=True) if w)


def fit_flexible(evidence: Evidence, spread: float) -> tuple[Family, Family]:
    """The families without and with exact zeros. `spread` is that of the normal prior."""
    cells, penalty = evidence.cells, component_penalty(evidence.n_rows)
    zeros = evidence.zeros()
    clearance = _NULL_CLEARANCE * small_sigma(cells)
    plain, with_zeros = [], []
    for width in _ladder(cells, spread):
        means, scales = evidence.grid(width)
        logs = evidence.log_likelihoods(means, scales)
        model, log_likelihood = _fit(evidence, means, scales, logs, None)
        if len(model.weights) > 1:  # one component is the normal family
            plain.append((model, log_likelihood - penalty * (len(model.weights) - 1), width))
        if zeros and (clear := np.hypot(means - np.median(zeros[0]), scales) > clearance).any():
            model, log_likelihood = _fit(evidence, means[clear], scales[clear], logs[clear], zeros)
            if model.null_share >= _LEAST_NULL_SHARE and len(model.weights):
                # The zeros have a weight to pay for, but no location.
                with_zeros.append(
                    (model, log_likelihood - penalty * (len(model.weights) - 0.5), width)
                )
    return _family(plain), _family(with_zeros)


def _family(fits: list[tuple[Model, float, float]]) -> Family:
    scores, widths = np.reshape([fit[1:] for fit in fits], (-1, 2)).T
    return Family([fit[0] for fit in fits], scores, widths)


def _ladder(cells: Cells, spread: float) -> Array:
    detectable = float(cells.count @ cells.sigma**-4) ** -0.25
    # If most means are zero, the others are wider than the spread of all.
    widest = max(spread, small_sigma(cells)) / _RUNG_RATIO**2
    finest = min(_FINEST_OVER_DETECTABLE * detectable, widest * _RUNG_RATIO)
    n_rungs = np.log(finest / widest) / np.log(_RUNG_RATIO) + 1
    return np.geomspace(widest, finest, min(round(n_rungs), _MAX_RUNGS))


def _fit(
    evidence: Evidence, means: Array, scales: Array, logs: Array, zeros: tuple[Array, Array] | None
) -> tuple[Model, float]:
    cells, n_null = evidence.cells, int(zeros is not None)
    logs = logs if zeros is None else np.vstack([zeros[1], logs])
    likelihoods, peak = floored_likelihoods(logs, evidence.log_floor)
    table, counts = likelihoods, cells.count
    if n_null:
        table = np.column_stack([table, np.arange(len(table)) == 0])
        counts = np.append(counts, min(_NULL_ROWS, _MAX_NULL_CREDIT * evidence.n_rows))
    weights = Solver(_TOLERANCE / evidence.n_rows).solve(table, counts).weights
    marginal = weights @ likelihoods

    # Neighbours on the grid stand in for one component between them.
    used = np.flatnonzero(weights[n_null:])
    members = np.eye(len(used))[np.unique(used - np.arange(len(used)), return_inverse=True)[1]].T
    members = members[members.any(axis=1)] * weights[n_null:][used]
    shares = members.sum(axis=1)
    centers = members @ means[used] / shares
    squares = scales[used] ** 2 + (means[used] - centers[:, np.newaxis]) ** 2
    variances = (members * squares).sum(axis=1) / shares

    belonging = members @ likelihoods[n_null:][used] / marginal
    mean_variances, hidden = _uncertainty(cells, belonging, centers, variances)
    model = Model(shares, centers, np.sqrt(variances + hidden), mean_variances)
    if zeros and weights[0] > 0:
        blur = _null_blur(cells, zeros[0], weights[0] * likelihoods[0] / marginal)
        model = replace(model, null_share=float(weights[0]), null_blur=blur)
    return model, float(cells.count @ (np.log(marginal) + peak))


def _uncertainty(
    cells: Cells, belonging: Array, centers: Array, variances: Array
) -> tuple[Array, Array]:
    """The variance of each component's mean, and the spread that the component may hide.

    A few lumps can mimic a smooth prior. Their means then trade off against their weights and
    widths, and that part of their uncertainty fills the gaps between them.
    """
    total = variances[:, np.newaxis] + cells.sigma**2
    z = (cells.x - centers[:, np.newaxis]) / np.sqrt(total)
    tails = 1 if cells.df is None else (cells.df + 1) / (cells.df + z**2)
    scores = np.vstack(
        [belonging * tails * z / np.sqrt(total), belonging * (tails * z**2 - 1) / total, belonging]
    )
    scores *= np.sqrt(cells.count)
    norms = np.linalg.norm(scores, axis=1) + np.finfo(float).smallest_normal ** 0.25
    scores /= norms[:, np.newaxis]
    inverse = np.linalg.inv(scores @ scores.T + _RIDGE * np.eye(len(scores)))
    joint = (np.diag(inverse) / norms**2)[: len(centers)]

    # A row that two components share tells less about either, so its share enters squared.
    separate = 1 / ((belonging**2 / total) @ cells.count)
    gaps = np.diff(centers)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    alone = np.average(total, axis=1, weights=belonging / total)
    # The truth lies between lumps and an even spread over the gap, whose variance is gap**2 / 12.
    confounded = np.clip(joint - _CHANCE_INFLATION * separate, 0, nearest**2 / 24)
    # And a mean is known at least as well as one of its rows tells it.
    return np.minimum(separate, alone), np.minimum(confounded, np.maximum(alone - separate, 0))


def _null_blur(cells: Cells, zero: Array, belonging: Array) -> float:
    """How far from zero the rows that pass for zeros may be: their excess spread, and its error."""
    precision = belonging / cells.sigma**2
    information = cells.count @ precision**2 / 2
    squared_z = ((cells.x - zero) / cells.sigma) ** 2
    if cells.df is not None:  # the same score under t noise
        squared_z *= (cells.df + 1) / (cells.df + squared_z)
    excess = cells.count @ (precision * (squared_z - 1)) / 2 / information
    return float(np.sqrt(_BLUR_INFLATION * (np.maximum(excess, 0) + information**-0.5)))
