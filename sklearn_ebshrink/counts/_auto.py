"""The default estimator for counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from .._core.data.cells import number_distinct
from .._core.data.rows import Rows
from .._core.data.sampling import covering_positions, spaced_sample
from .._core.data.table import column_label
from .._core.data.units import Training
from .._core.regression.extremes import CovariateRange
from .._core.tuning.folds import Splits
from .._core.tuning.leaderboard import leaderboard, penalty_for
from .._core.utils.arrays import Array, Indices
from .._core.utils.blocks import matrix_slices
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import run_tasks
from .._core.utils.parameters import check_number
from .._core.utils.warn import warn_caller
from .._stored import Stored
from ..exceptions import NoiseModelWarning
from ._candidates import (
    CANDIDATES,
    difference_errors,
    fit_candidates,
    held_out_logs,
    merged,
    outlier_prior,
    stacking_weights,
)
from ._conjugate import ConjugateMixture
from ._families import FAMILIES, Family
from ._links import LINKS, Link
from ._posterior import CountPosteriorShrinker
from ._row_priors import StackedPrior
from ._screening import Recoding, is_underdispersed, leaking_covariates, recoding_for

# Enough rows to weigh a handful of priors, and to fit one. Rare events get up to this many times
# as many, so that this share of that number has an event.
_WEIGHING_ROWS, _FITTING_ROWS = 5_000, 20_000
_MAX_ENLARGEMENT, _LEAST_EVENT_SHARE = 10, 0.3


@dataclass(frozen=True, eq=False)
class AutoCountRule(Stored):
    family: Family
    prior: StackedPrior
    recoding: Recoding

    def mean(self, *columns: Array) -> Array:
        return self._map(lambda posterior, _: posterior.mean(), *columns)

    def summarize(self, summary: Callable[[ConjugateMixture], Array], *columns: Array) -> Array:
        return self._map(lambda posterior, _: summary(posterior), *columns, uncertain=True)

    def sample(self, n_samples: int, random: np.random.RandomState, *columns: Array) -> Array:
        return self._map(
            lambda p, _: p.sample(n_samples, random), *columns, uncertain=True, once=False
        )

    def score(self, *columns: Array) -> Array:
        return self._map(lambda _, log_marginal: log_marginal, *columns)

    def _map(
        self,
        function: Callable[[ConjugateMixture, Array], Array],
        *columns: Array,
        uncertain: bool = False,
        once: bool = True,
    ) -> Array:
        count, size, covariates = columns
        position: Indices | slice = slice(None)
        if once and covariates.shape[1] == 0 and not (count % 1).any() and not (size % 1).any():
            # Whole numbers repeat, and each distinct row is done once.
            position = number_distinct(size, count)
            distinct = np.empty(position.max() + 1, dtype=np.intp)
            distinct[position] = np.arange(len(count))
            count, size, covariates = (column[distinct] for column in columns)
        covariates = self.recoding(covariates)
        parts = [
            function(*self.prior.update(count[part], size[part], covariates[part], uncertain))
            for part in matrix_slices(len(count), self.prior.n_components(uncertain))
        ]
        return np.concatenate(parts)[position]


@with_shared_docs()
class AutoCountShrinker(CountPosteriorShrinker):
    """Rates or probabilities under a mixture of several priors, weighed on held-out rows.

    Use it for counts unless you have a reason to prefer one method. The columns are the count,
    its exposure or trials, and any covariates. The likelihood is exact, so it suits rare events.
    Standard deviations, intervals and draws allow for the prior having been estimated.

    ==============  ======================================================================
    candidate       prior
    ==============  ======================================================================
    conjugate       One gamma or beta distribution.
    regression      The same, with a mean that is linear in the covariates on the link scale.
    curves          Its mean and spread are additive splines in the log size and the covariates.
    npmle           One prior of any shape.
    curves_npmle    A prior of any shape about the mean of "curves".
    ==============  ======================================================================

    A covariate that carries the noise of the counts, such as a leftover rate, is left out with a
    ``NoiseModelWarning``.

    Parameters
    ----------
    family : {"poisson", "binomial"}, default="poisson"
        The first two columns are counts and exposures, or successes and trials.
    se_penalty : float, default=0.5
        A candidate's risk is raised by this many standard errors of its difference from the
        conjugate prior's, times ``1 + 40 / n``. With few rows, that keeps the weight there.
    %(search_parameters)s

    Attributes
    ----------
    leaderboard_ : dict of ndarray
        The candidates from best to worst, ready for a data frame: ``name``, ``risk``, which is
        minus the mean held-out log-likelihood, ``difference_se``, the standard error of its
        difference from the best, and ``weight``.
    weights_ : ndarray of shape (n_candidates,)
        The weights in the order above. Without covariates there is no "regression".
    %(diagnostics_attribute)s
    rule_ : object
        The frozen rule.
    %(input_attributes)s

    See Also
    --------
    CountNPMLE : One nonparametric prior, which it shows.
    ShrinkageEncoder : For raw rows with 0/1 outcomes.
    AutoShrinker : The same idea for estimates with standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import AutoCountShrinker
    >>> random = np.random.default_rng(0)
    >>> trials = random.integers(1, 100, 3000)
    >>> X = np.column_stack([random.binomial(trials, random.beta(6, 14, 3000)), trials])
    >>> AutoCountShrinker("binomial").fit(X).predict([[0, 0], [2, 2], [500, 1000]]).round(1)
    array([0.3, 0.4, 0.5])
    """

    _uses_covariates = True

    def __init__(
        self,
        family: str = "poisson",
        *,
        se_penalty: float = 0.5,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _fit_rule(self, data: Training, family: Family) -> AutoCountRule:
        check_number("se_penalty", self.se_penalty, at_least=0)
        self._check_search_parameters()
        link = LINKS[self.family]
        outliers = outlier_prior(link, data.rows)
        sample = _sample(link, data, _WEIGHING_ROWS)
        recoding = recoding_for(link, data.rows, self._screen(link, sample.rows, outliers))
        data = replace(data, rows=replace(data.rows, covariates=recoding(data.rows.covariates)))
        if data.rows.covariates.shape[1]:
            sample = _sample(link, data, _WEIGHING_ROWS)
        names = [
            name for name in CANDIDATES if name != "regression" or data.rows.covariates.shape[1]
        ]
        self._weigh(link, sample, outliers, names)
        used, rows = (
            list(compress(names, self.weights_)),
            merged(_sample(link, data, _FITTING_ROWS).rows),
        )
        covariate_range = CovariateRange.of(data.rows.covariates, data.rows.covariates[:0])
        priors = fit_candidates(link, rows, outliers, used, average=True)
        limited = (
            replace(p, trend=replace(p.trend, covariate_range=covariate_range))
            for p in map(priors.__getitem__, used)
        )
        prior = StackedPrior(self.weights_[self.weights_ > 0], tuple(limited), outliers)
        return AutoCountRule(family, prior, recoding)

    def _screen(self, link: Link, rows: Rows, outliers: ConjugateMixture) -> list[int]:
        """Warn if the counts vary less than their noise. Return the covariates at fault."""
        self.diagnostics_: list[dict[str, Any]] = []
        leaks, n_covariates = (
            partial(is_underdispersed, link, rows, outliers),
            rows.covariates.shape[1],
        )
        if not leaks(list(range(n_covariates))):
            return []
        leaking = leaking_covariates(leaks, n_covariates)
        names = getattr(self, "feature_names_in_", None)
        columns = [2 + column for column in leaking] or [0, 1]
        left_out = [column_label(2 + column, names) for column in leaking]
        message = f"The counts vary less than {self.family} noise alone would make them"
        if leaking:
            message += (
                f", given {' and '.join(left_out)}. A covariate must not be computed from the "
                "counts, as a rate is. This fit leaves those out."
            )
        else:
            message += (
                ", so they are shrunk too far. Were they smoothed, scaled or selected, or is "
                f"column 1 computed from them? {FAMILIES[self.family].layout}"
            )
        warn_caller(f"{type(self).__name__}: {message}", NoiseModelWarning)
        self.diagnostics_.append(
            {
                "check": "covariate" if leaking else "dispersion",
                "columns": columns if names is None else list(names[columns]),
                "left_out": left_out,
                "message": message,
            }
        )
        return leaking

    def _weigh(
        self, link: Link, data: Training, outliers: ConjugateMixture, names: list[str]
    ) -> None:
        if self.verbose:
            print(f"{type(self).__name__}: weighing {', '.join(names)} on {len(data.rows)} rows")
        splits = Splits(data, self.cv, self.random_state)
        folds = run_tasks(
            partial(held_out_logs, link, outliers, names), splits, self.n_jobs, self.verbose
        )
        logs, weights = map(np.hstack, zip(*folds, strict=True))
        errors = partial(difference_errors, logs, weights, repeats=splits.repeats)
        penalty = penalty_for(self.se_penalty, len(data.rows))
        self.weights_ = stacking_weights(logs, weights, penalty * errors(0))
        risks = -np.average(logs, axis=1, weights=weights)
        self.leaderboard_ = leaderboard(names, risks, errors(int(risks.argmin())), self.weights_)


def _sample(link: Link, data: Training, n_rows: int) -> Training:
    count, size = spaced_sample(data.rows).counts
    share = min(np.mean(count > 0), np.mean(link.event_share(count / size) < 1))
    n_rows = round(n_rows / np.clip(share / _LEAST_EVENT_SHARE, 1 / _MAX_ENLARGEMENT, 1))
    return data.subset(covering_positions(data.rows, n_rows)) if len(data.rows) > n_rows else data
