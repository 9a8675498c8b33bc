"""The priors that `AutoCountShrinker` weighs, and their held-out likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .._core.bayes.mixture import component_cost
from .._core.data.cells import Cells
from .._core.data.rows import Rows
from .._core.mixtures.nonparametric import floored_likelihoods
from .._core.mixtures.prior import OUTLIER_ROWS
from .._core.mixtures.solver import Solver
from .._core.utils.arrays import Array
from ._conjugate import ConjugateMixture, Link
from ._row_priors import Components, CountRule, RowPrior
from ._trend_fit import TrendFit

# From the simplest to the most flexible.
CANDIDATES = ("conjugate", "regression", "curves", "npmle", "curves_npmle")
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


def outlier_prior(link: Link, rows: Rows) -> ConjugateMixture:
    alpha, beta = link.vague_shapes(*rows.counts)
    return link.kind(np.array([OUTLIER_ROWS / len(rows)]), np.array([alpha]), np.array([beta]))


def merged(rows: Rows) -> Rows:
    """Each run of equal rows as one weighted entry. Small counts repeat so often that this pays."""
    count, size = rows.counts
    differs = (count[1:] != count[:-1]) | (size[1:] != size[:-1])
    differs |= (rows.covariates[1:] != rows.covariates[:-1]).any(axis=1)
    for column in (rows.is_hidden, rows.center, rows.center_variance, rows.spread):
        if column is not None:
            differs |= column[1:] != column[:-1]
    if differs.all():
        return rows
    starts = np.flatnonzero(np.append(True, differs))
    return replace(Cells.of(rows[starts]), count=np.diff(starts, append=len(rows)).astype(float))


def fit_candidates(fit: TrendFit, names: Collection[str], *, average: bool) -> dict[str, RowPrior]:
    """Those in `names`. With `average`, they can also allow for their width being estimated."""
    rows, priors = fit.rows, {}

    def keep(name: str) -> None:
        if name in names:
            prior = fit_shape(fit) if name.endswith("npmle") else fit.prior()
            is_averaged = average and np.array_equal(prior.components.widths, [fit.width])
            priors[name] = (
                replace(prior, components=fit.averaged_widths()) if is_averaged else prior
            )

    fit.fit_line(with_covariates=False)
    keep("conjugate")
    keep("npmle")
    if rows.covariates.shape[1] and len(priors) < len(names):
        fit.fit_line(with_covariates=True)
    keep("regression")
    if len(priors) < len(names):
        fit.fit_location_curves()
    if "npmle" in priors and "curves_npmle" in names and not fit.curves and fit.basis.size == 1:
        priors["curves_npmle"] = priors["npmle"]
    else:
        keep("curves_npmle")
    if "curves" in names:
        fit.fit_width_curves()
    keep("curves")
    return priors


def held_out_losses(
    start: Callable[[Rows], TrendFit],
    rule: CountRule,
    names: Sequence[str],
    train: Rows,
    test: Rows,
) -> tuple[Array, Array]:
    """Each candidate's losses on the held-out counts, and the weights of those."""
    priors, test = fit_candidates(start(merged(train)), names, average=False), merged(test)
    count, size = test.counts
    columns = np.column_stack([np.where(test.is_hidden == 1, np.nan, count), size, test.covariates])
    losses = [replace(rule, priors=(priors[name],)).losses(columns) for name in names]
    return np.array(losses), test.weights


def fit_shape(fit: TrendFit) -> RowPrior:
    """The trend's width must not vary by row. Its own prior stays among the components."""
    rows, n_rows = fit.rows, float(fit.rows.weights.sum())
    if not np.ptp(np.divide(*rows.counts)):  # equal rates, as with no events, show no shape
        return fit.prior()
    offsets, widths, weights = np.array([[0], [fit.width], [1]])

    def log_likelihoods(offsets: Array, width: float) -> Array:
        locations = fit.location + offsets[:, np.newaxis]
        return fit.log_likelihoods(locations, np.array(width))

    # Held-out rows judge the first round, so it need beat nothing here.
    logs, to_beat = log_likelihoods(offsets, fit.width), -np.inf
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
        if score < to_beat:
            break
        offsets, widths = np.append(offsets, new), np.append(widths, np.full(len(new), width))
        offsets, widths, weights, logs, to_beat = (
            offsets[used],
            widths[used],
            solution[used],
            tried[used],
            score + component_cost(n_rows),
        )

    belonging = softmax(logs + np.log(weights)[:, np.newaxis], axis=0)
    # Neighbours of one width stand for one part of the prior, and share what is known of its place.
    together = np.abs(np.subtract.outer(offsets, offsets)) < 2 * widths[:, np.newaxis]
    information = together @ np.array(
        [share @ fit.information(width) for share, width in zip(belonging, widths, strict=True)]
    )
    variances = 1 / np.maximum(information, 1 / _LARGEST_OFFSET_VARIANCE)
    components = Components(weights, offsets, widths, variances, np.ones(len(weights)))
    return replace(fit.prior(), components=components)


def _first_offsets(fit: TrendFit, step: float) -> Array:
    count, size = fit.count, fit.size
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
