"""A prior of any shape about a fitted trend: a mixture that gains narrower parts while they pay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .._core.mixtures.likelihood import floored_likelihoods
from .._core.mixtures.solver import Solver
from .._core.posteriors.weights import component_penalty
from .._core.utils.arrays import Array
from ._row_priors import Components, RowPrior
from ._trend_fit import TrendFit

# Each round halves the width, from half that of the conjugate prior.
_MAX_ROUNDS = 7
# The first components reach this many conjugate widths to each side, and a later round's reach this
# many of their own steps from those in use.
_FIRST_REACH, _LATER_REACH = 3, 2
# The first components lie this many of their widths apart, which leaves no ripple.
_FIRST_STEP = 1.6
# A row with this many events or more shows where its rate lies, if that is further out.
_TELLING_EVENTS = 3
# Bounds the time of a round.
_MAX_NEW_COMPONENTS = 40
# The log-likelihoods are compared in total, so they must be good to about this much.
_TOLERANCE = 0.05
# The variance of a component's place is at most this, on the link scale.
_LARGEST_OFFSET_VARIANCE = 1.0


def fit_shape(fit: TrendFit) -> RowPrior:
    """The trend's width must not vary by row. Its own prior stays among the components."""
    rows, n_rows = fit.rows, float(fit.rows.weights.sum())
    offsets, widths, weights = np.array([[0], [fit.width], [1]])

    def log_likelihoods(offsets: Array, width: float) -> Array:
        locations = fit.location + offsets[:, np.newaxis]
        return fit.link.log_likelihoods(locations, np.array(width), *rows.counts)

    logs, best = log_likelihoods(offsets, fit.width), -np.inf
    for level in range(1, _MAX_ROUNDS + 1):
        width = fit.width / 2**level
        new = (
            _first_offsets(fit, _FIRST_STEP * width)
            if level == 1
            else _offsets_near(offsets, weights, width)
        )
        tried = np.vstack([logs, log_likelihoods(new, width)])
        likelihoods, peak = floored_likelihoods(tried, fit.log_floor)
        solution = Solver(_TOLERANCE / n_rows).solve(likelihoods, rows.weights).weights
        used = solution > 0
        # Each component in use gains about a half by chance.
        score = rows.weights @ (np.log(solution @ likelihoods) + peak) - used.sum() / 2
        if score < best + component_penalty(n_rows):
            break
        offsets, widths = np.append(offsets, new), np.append(widths, np.full(len(new), width))
        offsets, widths, weights, logs, best = (
            offsets[used],
            widths[used],
            solution[used],
            tried[used],
            score,
        )

    belonging = softmax(logs + np.log(weights)[:, np.newaxis], axis=0)
    # Neighbours of one width stand for one part of the prior, and share what is known of its place.
    together = np.abs(np.subtract.outer(offsets, offsets)) < 2 * widths[:, np.newaxis]
    information = together @ np.array(
        [share @ fit.information(width) for share, width in zip(belonging, widths, strict=True)]
    )
    variances = 1 / np.maximum(information, 1 / _LARGEST_OFFSET_VARIANCE)
    components = Components(weights, offsets, widths, variances, np.ones(len(weights)))
    return replace(fit.prior(), components=components, averaged=components)


def _first_offsets(fit: TrendFit, step: float) -> Array:
    count, size = fit.rows.counts
    observed = (fit.link.location(count, size) - fit.location)[
        np.maximum(count, fit.link.variance(fit.link.rate(fit.location), size)) >= _TELLING_EVENTS
    ]
    # The mean of a wide prior lies above most of its mass.
    reach = _FIRST_REACH * fit.width
    regular = np.arange(-reach - fit.width**2 / 2, reach, step)
    places = np.unique(np.rint(np.append(regular, observed) / step))
    kept = np.unique(np.linspace(0, len(places) - 1, _MAX_NEW_COMPONENTS).round().astype(int))
    return step * places[kept]


def _offsets_near(offsets: Array, weights: Array, step: float) -> Array:
    heaviest_first = np.rint(offsets[np.argsort(-weights, kind="stable")] / step)
    places = np.add.outer(heaviest_first, np.arange(-_LATER_REACH, _LATER_REACH + 1)).ravel()
    first_seen = np.sort(np.unique(places, return_index=True)[1])
    return step * np.sort(places[first_seen[:_MAX_NEW_COMPONENTS]])
