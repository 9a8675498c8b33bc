"""The priors that `AutoCountShrinker` weighs, and their held-out likelihoods."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .._core.data.cells import Cells
from .._core.data.rows import Rows
from .._core.mixtures.prior import OUTLIER_ROWS
from .._core.mixtures.solver import Solver
from .._core.utils.arrays import Array
from ._conjugate import ConjugateMixture
from ._links import Link
from ._row_priors import RowPrior, StackedPrior
from ._shape_fit import fit_shape
from ._trend_fit import TrendFit

# From the simplest to the most flexible.
CANDIDATES = ("conjugate", "regression", "curves", "npmle", "curves_npmle")
# Each step along the candidates must earn this much log-likelihood, so ties go to the simpler one.
_COST_PER_STEP = 0.5
# Lesser weights change little, and each prior in use slows every prediction.
_LEAST_WEIGHT = 0.03


def outlier_prior(link: Link, rows: Rows) -> ConjugateMixture:
    alpha, beta = link.vague_shapes(*rows.counts)
    return link.kind(np.array([OUTLIER_ROWS / len(rows)]), np.array([alpha]), np.array([beta]))


def merged(rows: Rows) -> Rows:
    """Each run of equal rows as one weighted entry. Small counts repeat so often that this pays."""
    count, size = rows.counts
    differs = (count[1:] != count[:-1]) | (size[1:] != size[:-1])
    differs |= (rows.covariates[1:] != rows.covariates[:-1]).any(axis=1)
    if differs.all():
        return rows
    starts = np.flatnonzero(np.append(True, differs))
    return replace(Cells.of(rows[starts]), count=np.diff(starts, append=len(rows)).astype(float))


def fit_candidates(
    link: Link, rows: Rows, outliers: ConjugateMixture, names: Collection[str], *, average: bool
) -> dict[str, RowPrior]:
    """Those in `names`. With `average`, they can also allow for their width being estimated."""
    fit, priors = TrendFit(link, rows, outliers), {}

    def keep(name: str) -> None:
        if name in names:
            prior = fit_shape(fit) if name.endswith("npmle") else fit.prior()
            is_averaged = average and not name.endswith("npmle")
            priors[name] = replace(prior, averaged=fit.averaged_widths()) if is_averaged else prior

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


def held_out_logs(
    link: Link, outliers: ConjugateMixture, names: Sequence[str], train: Rows, test: Rows
) -> tuple[Array, Array]:
    """Each candidate's log probabilities of the held-out counts, and the weights of those."""
    priors, test = fit_candidates(link, merged(train), outliers, names, average=False), merged(test)
    alone = (StackedPrior(np.ones(1), (priors[name],), outliers) for name in names)
    return np.array(
        [prior.update(*test.counts, test.covariates)[1] for prior in alone]
    ), test.weights


def difference_errors(logs: Array, weights: Array, reference: int, repeats: float) -> Array:
    """The standard error of each candidate's mean difference from one of them."""
    differences = logs - logs[reference]
    differences -= np.average(differences, axis=1, weights=weights)[:, np.newaxis]
    variance = np.average(differences**2, axis=1, weights=weights)
    return np.sqrt(variance / max(weights.sum() / repeats - 1, 1))


def stacking_weights(logs: Array, weights: Array, penalties: Array) -> Array:
    """Those that maximise the held-out likelihood, when each candidate pays a penalty per row."""
    penalties = penalties + _COST_PER_STEP * np.arange(len(logs)) / weights.sum()
    result = Solver().solve_logs(logs - penalties[:, np.newaxis], weights).weights
    result[result < _LEAST_WEIGHT] = 0
    return result / result.sum()
