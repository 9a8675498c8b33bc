"""A prior of any shape: normals with free weights, means and variances, added while they pay.

Each variance ``v`` has the prior ``(v / (v + s**2)) ** _BOUNDARY_POWER``, with ``s`` the median
sigma. That keeps a component as wide as the data allow, where maximum likelihood would make it a
point, and intervals too short.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, softmax

from ..findings import warn_of_limit
from ..mixtures.nonparametric import weighted_quantiles
from ..utils.arrays import Array, Mask
from .prior import Evidence, Prior, Residuals, Update, alone

_BOUNDARY_POWER = 1.0
# With few rows, chance clusters would pass for peaks at a lower cost than this.
_LEAST_COST = 4.0
# Enough for tails as heavy as Cauchy's.
_MAX_COMPONENTS = 16
# Newton's method stops after this many steps, or when the log-likelihood would gain under this.
_MAX_STEPS, _TOLERANCE = 400, 0.01
# Along a ridge it expects more than it gains. So from this step on, it also stops if this many
# steps in a row have gained no more than that on average.
_PATIENT_STEPS, _WINDOW = 60, 10
# After this many steps it gives up on a fit that this many more like the next would leave behind.
_TRIAL_STEPS, _HOPE = 3, 3
# A step changes no variance, and no odds, by more than this factor.
_LONGEST_STEP = 8.0
# Levenberg and Marquardt's damping starts here, and changes by this factor. At one it is EM's step.
_FIRST_DAMPING, _DAMPING_FACTOR = 0.03, 5.0
# A full Newton step gains half of its product with the gradient. A good one gains this share of it.
_LEAST_KEPT_PROMISE = 0.2
# A component with fewer rows than this is dropped.
_LEAST_ROWS = 0.1
# New components are tried with these multiples of the standard deviation of the rows, at these
# quantiles. The tails are there for far clusters.
_TRIAL_WIDTHS = (0.0, 0.4, 1.5, 6.0)
_TAIL = 2.0 ** -np.arange(5, 18)
_TRIAL_LEVELS = np.concatenate([_TAIL, np.linspace(0.05, 0.95, 19), 1 - _TAIL])
# At least this share of zeros may fall this far short of a mixture in score, and still get weight.
_MANY_ZEROS, _ZERO_ALLOWANCE = 0.2, 4.0
# The zeros start with this share of the rows.
_FIRST_ZERO_SHARE = 0.3
# The prior standard deviation of their decay. Where a covariate separates the zeros from the other
# rows, the likelihood alone would raise it for ever, as in a logistic regression.
_DECAY_SD = 5.0


@dataclass(frozen=True, eq=False)
class MixtureFit:
    prior: Prior
    score: float  # the log-likelihood, less the cost of the components
    zero_share: float
    scores: Array  # the slope of each cell's log density in each parameter
    information: Array
    has_converged: bool


def component_cost(n_rows: float) -> float:
    """What one more component must add to the log-likelihood."""
    return max(_LEAST_COST, 0.5 * np.log(n_rows))


def fit_mixtures(evidence: Evidence, normal: Prior) -> list[MixtureFit]:
    """Fits of one normal and of ever more, each of which scores higher than the last."""
    fits, trials = [_polish(evidence, normal, -np.inf)], _trials(evidence)
    while len(fits) < _MAX_COMPONENTS:
        fit = _polish(evidence, _with_best_trial(evidence, fits[-1], *trials), fits[-1].score)
        if fit.score <= fits[-1].score + _TOLERANCE:
            break
        fits.append(fit)
    _warn_if_short(fits[-1])
    return fits


def refitted(evidence: Evidence, fits: list[MixtureFit]) -> list[MixtureFit]:
    """The first and the last fit on other cells, where their scores can be compared."""
    return [_polish(evidence, fits[i].prior, -np.inf) for i in sorted({0, len(fits) - 1})]


def fit_zeros(evidence: Evidence, fits: list[MixtureFit]) -> tuple[Prior, float]:
    """The best prior with exact zeros, and how far it scores above those that have none."""
    prior, normal_score = fits[-1].prior, fits[0].score
    # Many zeros and a narrow peak at zero fit alike, and to miss the zeros makes signs too sure.
    to_beat = max(fits[-1].score - _ZERO_ALLOWANCE, normal_score)
    beside = replace(prior, zero_log_odds=float(logit(_FIRST_ZERO_SHARE)))
    tried = []
    if len(prior) > 1:  # the zeros take the place of the component that is most like them
        shares = beside.update(evidence.residuals).shares.sum(axis=1)
        nearest = np.argmax(shares[1:] @ (evidence.count * shares[0]) / np.sqrt(prior.weights))
        others, odds = np.arange(len(prior)) != nearest, float(logit(prior.weights[nearest]))
        tried.append(_polish(evidence, replace(_only(prior, others), zero_log_odds=odds), to_beat))
    tried.append(_polish(evidence, beside, max([to_beat, *(fit.score for fit in tried)])))
    if evidence.n_coef:  # the covariates may have been fitted to nothing but noise
        tried.append(
            _polish(evidence, replace(prior, zero_log_odds=np.log(evidence.n_rows)), np.inf)
        )

    def advantage(fit: MixtureFit) -> float:
        return fit.score - (to_beat if fit.zero_share >= _MANY_ZEROS else fits[-1].score)

    best = max(tried, key=advantage)
    if not best.prior.has_zeros or advantage(best) <= 0:
        return prior, 0.0
    _warn_if_short(best)
    # As in ashr, the share of zeros errs on the high side: here by one standard error.
    error = min(np.sqrt(np.linalg.inv(best.information)[-2, -2]), 1)
    odds, width = best.prior.zero_log_odds + float(error), _zero_width(evidence, best)
    return replace(best.prior, zero_log_odds=odds, zero_width=width), advantage(best)


def _warn_if_short(fit: MixtureFit) -> None:
    if not fit.has_converged:
        warn_of_limit("Fitting the shape of the prior", _MAX_STEPS)


def _polish(evidence: Evidence, prior: Prior, to_beat: float) -> MixtureFit:
    """Newton's method, with the products of the scores as the information."""
    damping, (value, update) = _FIRST_DAMPING, _objective(evidence, prior)
    values = []
    for n_steps in range(_MAX_STEPS + 1):
        sizes = _cell_weights(evidence, update).sum(axis=(1, 2))
        if not (kept := sizes >= min(_LEAST_ROWS, sizes[prior.has_zeros :].max())).all():
            prior = _only(prior, kept)
            (value, update), sizes = _objective(evidence, prior), sizes[kept]
        gradient, scores, information, complete = _derivatives(evidence, prior, update)
        step = np.linalg.solve(information + np.diag(damping * complete), gradient)
        # The zeros have a weight to pay for, but no mean or variance. Among selected rows they are
        # to be expected, and hardly show, so there they are free.
        pays = prior.has_zeros and evidence.residuals.power <= 0
        cost = component_cost(evidence.n_rows) * (len(prior.weights) - 1 + pays / 2)
        # The coefficients were fitted to these rows, which flatters all components but the zeros.
        zero_share = prior.has_zeros * sizes[0] / evidence.n_rows
        cost += evidence.n_coef * (1 - zero_share)
        score, gain = evidence.total(update.log_density) - cost, step @ gradient
        is_hopeless = score + _HOPE * gain < to_beat and (
            n_steps >= _TRIAL_STEPS or to_beat == np.inf
        )
        values.append(value)
        has_stalled = (
            n_steps >= _PATIENT_STEPS and value - values[-1 - _WINDOW] < _WINDOW * _TOLERANCE
        )
        has_converged = gain < _TOLERANCE or is_hopeless or has_stalled
        if has_converged or n_steps == _MAX_STEPS:
            break
        new_value, new_update = _objective(evidence, moved := _moved(prior, step))
        if new_value > value:
            # A step that gains far less than it promised has overshot, and the next would swing
            # back.
            damping *= 2 if new_value - value < _LEAST_KEPT_PROMISE * gain else 1 / _DAMPING_FACTOR
            prior, value, update = moved, new_value, new_update
        else:
            damping = max(damping * _DAMPING_FACTOR, _FIRST_DAMPING)
    # A row that two components share tells less about either, so its share enters squared.
    known = (_cell_weights(evidence, update) * update.shares * update.precisions).sum(axis=(1, 2))
    # And a mean is known at least as well as one of its rows tells it.
    errors = 1 / np.maximum(
        known[prior.has_zeros :], 1 / (prior.variances + evidence.typical_variance)
    )
    return MixtureFit(
        replace(prior, errors=errors), score, zero_share, scores, information, bool(has_converged)
    )


def _objective(evidence: Evidence, prior: Prior) -> tuple[float, Update]:
    update = prior.update(evidence.residuals)
    penalty = _BOUNDARY_POWER * np.log1p(evidence.typical_variance / prior.variances).sum()
    penalty += (prior.zero_decay / _DECAY_SD) ** 2 / 2
    return evidence.total(update.log_density) - penalty, update


def _explained(evidence: Evidence, update: Update) -> Array:
    """Each cell's chance of coming from the prior, and not from the floor."""
    return expit(update.log_density - evidence.log_floor)


def _cell_weights(evidence: Evidence, update: Update) -> Array:
    return update.shares * (evidence.count * _explained(evidence, update))


def _derivatives(
    evidence: Evidence, prior: Prior, update: Update
) -> tuple[Array, Array, Array, Array]:
    """The gradient, the cells' scores, the information, and its diagonal if memberships were seen.

    The parameters are the log weights, the means and the variances, and then those of any zeros.
    """
    rows, count, explained = evidence.residuals, evidence.count, _explained(evidence, update)
    normals, shares = slice(int(prior.has_zeros), None), update.shares * explained
    table = _scores(prior, rows, update, explained)
    if update.event:
        table -= rows.power * _scores(prior, rows, update.event, explained)
    sizes = np.maximum(shares.sum(axis=1) @ count, _LEAST_ROWS)
    weighted, precisions = shares[normals] * rows.stretch**2, np.abs(update.precisions[normals])
    complete = [
        sizes[normals],
        (weighted * precisions).sum(axis=1) @ count,
        (weighted * (rows.stretch * precisions) ** 2).sum(axis=1) @ count / 2,
    ]
    rows_behind = [sizes[normals]] * 3
    if prior.has_zeros:
        complete += [sizes[0] * np.array([1, 1 + np.average(_distance(rows) ** 2, weights=count)])]
        rows_behind += [np.full(2, sizes[0])]
    diagonal = np.concatenate(complete) + np.finfo(float).tiny ** 0.25
    gradient, information = table @ count, (table * count) @ table.T
    # The scores of a few rows say little, so each parameter has one row's information at least.
    curvature = diagonal / np.concatenate(rows_behind)
    size, variances = len(prior.weights), prior.variances
    pull = _BOUNDARY_POWER * (1 / variances - 1 / (variances + evidence.typical_variance))
    gradient[2 * size : 3 * size] += pull
    curvature[2 * size : 3 * size] += pull / variances
    if prior.has_zeros:
        gradient[-1] -= prior.zero_decay / _DECAY_SD**2
        curvature[-1] += 1 / _DECAY_SD**2
    return gradient, table, information + np.diag(curvature), diagonal


def _scores(prior: Prior, rows: Residuals, update: Update, explained: Array) -> Array:
    normals, shares = slice(int(prior.has_zeros), None), update.shares * explained
    members, slopes = shares.sum(axis=1), update.scores[normals] * rows.stretch
    curvatures = slopes**2 - update.precisions[normals] * rows.stretch**2
    scores = [
        members[normals] - np.outer(prior.weights, members[normals].sum(axis=0)),
        -(shares[normals] * slopes).sum(axis=1),
        (shares[normals] * curvatures).sum(axis=1) / 2,
    ]
    if prior.has_zeros:
        excess = members[0] - explained * np.exp(prior.log_weights(rows)[0])
        scores += [np.array([excess, -_distance(rows) * excess])]
    return np.vstack(scores)


def _distance(rows: Residuals) -> Array:
    """Where all rows are equally far from zero, the decay of the zeros is no parameter."""
    return rows.distance * (np.ptp(rows.distance) > _TOLERANCE)


def _moved(prior: Prior, step: Array) -> Prior:
    size, limit = len(prior.weights), np.log(_LONGEST_STEP)
    logs, means, variances = step[: 3 * size].reshape(3, size)
    odds, decay = step[3 * size :].clip(-limit, limit) if prior.has_zeros else (0.0, 0.0)
    factors = np.clip(1 + variances / prior.variances, 1 / _LONGEST_STEP, _LONGEST_STEP)
    return replace(
        prior,
        weights=softmax(np.log(prior.weights) + logs.clip(-limit, limit)),
        means=prior.means + means,
        variances=prior.variances * factors,
        zero_log_odds=float(prior.zero_log_odds + odds),
        zero_decay=float(prior.zero_decay + decay),
    )


def _only(prior: Prior, kept: Mask) -> Prior:
    if prior.has_zeros and not kept[0]:
        prior, kept = replace(prior, zero_log_odds=-np.inf, zero_decay=0.0), kept[1:]
    kept = kept[prior.has_zeros :]
    weights, means, variances = prior.weights[kept], prior.means[kept], prior.variances[kept]
    return replace(prior, weights=weights / weights.sum(), means=means, variances=variances)


def _trials(evidence: Evidence) -> tuple[Array, Array, Array, Array | None]:
    """Components that may be added: means, variances, and logs for the rows and their event."""
    cells, means, variances = evidence.cells, [], []
    places = weighted_quantiles(cells.x, cells.count, _TRIAL_LEVELS)
    spread = np.sqrt(
        evidence.typical_variance + (np.ptp(places[[len(_TAIL), -1 - len(_TAIL)]]) / 4) ** 2
    )
    for width in spread * np.array(_TRIAL_WIDTHS):
        step = np.sqrt(width**2 + evidence.typical_variance / 4)
        means.append(step * np.unique(np.rint(places / step)))
        variances.append(np.full(len(means[-1]), step**2 / 2))
    table = np.concatenate(means), np.concatenate(variances)
    rows = evidence.residuals
    return *table, alone(rows, *table)[0], alone(rows.event, *table)[0] if rows.event else None


def _with_best_trial(
    evidence: Evidence,
    fit: MixtureFit,
    means: Array,
    variances: Array,
    logs: Array,
    event_logs: Array | None,
) -> Prior:
    prior, count = fit.prior, evidence.count
    update, power = prior.update(evidence.residuals), evidence.residuals.power

    def excess_over(logs: Array, log_density: Array) -> Array:
        # No row can show that it is rarer than one in the table.
        return np.exp(np.minimum(logs - log_density, np.log(evidence.n_rows))) - 1

    log_density = np.logaddexp(update.log_density, evidence.log_floor)
    if update.event is None or event_logs is None:
        excess = excess_over(logs, log_density)
    else:
        excess = excess_over(logs, log_density + power * update.event.log_density)
        excess -= power * excess_over(event_logs, update.event.log_density)
    slope, own = excess @ count, excess**2 @ count + 1
    # The score test of each one's weight, which lets the other components give way.
    shared = (excess * count) @ fit.scores.T
    left = own - np.einsum("ij,ji->i", shared, np.linalg.solve(fit.information, shared.T))
    weights = np.clip(slope / left, 1 / evidence.n_rows, 1 / 2)
    best = np.argmax(weights * (slope - weights * left / 2))
    return replace(
        prior,
        weights=np.append((1 - weights[best]) * prior.weights, weights[best]),
        means=np.append(prior.means, means[best]),
        variances=np.append(prior.variances, variances[best]),
    )


def _zero_width(evidence: Evidence, fit: MixtureFit) -> float:
    """The variance that the zeros would get as a component like the others, by one Newton step."""
    update, count = fit.prior.update(evidence.residuals), evidence.count

    def score(update: Update) -> Array:
        return (update.shares[0] * (update.scores[0] ** 2 - update.precisions[0])).sum(axis=0) / 2

    scores = score(update) - (evidence.residuals.power * score(update.event) if update.event else 0)
    scores *= _explained(evidence, update)
    shared, slope = fit.scores @ (count * scores), count @ scores
    left = count @ scores**2 - shared @ np.linalg.solve(fit.information, shared)
    left += evidence.typical_variance**-2 / 2
    return float((slope + np.sqrt(slope**2 + 4 * left * _BOUNDARY_POWER)) / (2 * left))
