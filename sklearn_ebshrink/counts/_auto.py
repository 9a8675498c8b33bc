"""The default estimator for counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from .._core.data.rows import Rows, zeroed
from .._core.data.sampling import covering_positions, spaced_sample
from .._core.findings import Finding
from .._core.likelihoods.base import Training
from .._core.regression.extremes import CovariateRange, far_groups
from .._core.regression.fitting import contradicting_groups
from .._core.tuning.folds import Splits
from .._core.tuning.weighing import weigh
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import run_tasks
from .._core.utils.parameters import check_number
from ._base import CountPosteriorShrinker
from ._candidates import CANDIDATES, fit_candidates, held_out_losses, merged, outlier_prior
from ._centered import CountNoise
from ._conjugate import LINKS, ConjugateMixture, Link
from ._families import Family
from ._hidden import Hidden
from ._row_priors import CountRule, Recoding
from ._trend_fit import TrendFit

# Enough rows to weigh a handful of priors, and to fit one. Rare events get up to this many times
# as many, so that this share of that number has an event.
_WEIGHING_ROWS, _FITTING_ROWS = 5_000, 20_000
_MAX_ENLARGEMENT, _LEAST_EVENT_SHARE = 10, 0.3
# Each candidate must gain this much more log-likelihood than the one before it, or on small tables
# chance would give the weight to priors that are too narrow.
_COST_PER_STEP = 0.5
# Counts that vary this many standard errors less than their noise contradict the model.
_UNDERDISPERSED = -5
# On fewer rows the luck of the folds shows, so they are drawn again. Each draw costs a whole fit.
_STEADY_ROWS, _MAX_DRAWS = 300, 3


@with_shared_docs()
class AutoCountShrinker(CountPosteriorShrinker):
    """Rates or probabilities under a mixture of several priors, weighed on held-out rows.

    Use it for counts unless you have a reason to prefer one method. The columns are the count,
    its exposure or trials, and any covariates. The likelihood is exact, so it suits rare events.
    The estimate is the mean of the posterior, which allows for the prior having been estimated.

    ==============  ======================================================================
    candidate       prior
    ==============  ======================================================================
    conjugate       One gamma or beta distribution.
    regression      The same, with a mean that is linear in the covariates on the link scale.
    curves          Its mean and spread are additive splines in the log size and the covariates.
    npmle           One prior of any shape.
    curves_npmle    A prior of any shape about the mean of "curves".
    ==============  ======================================================================

    A covariate that was computed from the counts, such as a leftover rate, is left out with a
    ``NoiseModelWarning``.

    Parameters
    ----------
    family : {"poisson", "binomial"}, default="poisson"
        The first two columns are counts and exposures, or successes and trials.
    suppressed : (int, int), default=None
        A count of NaN was withheld, and lies in this range, ends included. Such rows inform the
        prior and get estimates. By default they are left out.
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

    rule_: CountRule
    _uses_covariates = True

    def __init__(
        self,
        family: str = "poisson",
        *,
        suppressed: tuple[int, int] | None = None,
        se_penalty: float = 0.5,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.suppressed = suppressed
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @property
    def _hidden(self) -> Hidden | None:
        return None if self.suppressed is None else Hidden.of(self.suppressed)

    def _noise_models(self, follows_size: bool) -> list[CountNoise]:
        return [CountNoise(self.rule_, follows_size)]

    def _fit_rule(self, data: Training, family: Family) -> CountRule:
        check_number("se_penalty", self.se_penalty, at_least=0)
        self._check_search_parameters()
        link = LINKS[self.family]
        recoding = recoding_for(link, data.rows, self._leaking_covariates(link, data))
        data = replace(data, rows=replace(data.rows, covariates=recoding(data.rows.covariates)))
        names = [n for n in CANDIDATES if n != "regression" or data.rows.covariates.shape[1]]
        return replace(self._fit_among(names, data), recoding=recoding)

    def _leaking_covariates(self, link: Link, data: Training) -> list[int]:
        """Warn if the counts vary less than their noise. Return the covariates at fault."""
        rows, self.diagnostics_ = _sample(link, data, _WEIGHING_ROWS).rows, []
        leaks = partial(is_underdispersed, link, rows, outlier_prior(link, data.rows), self._hidden)
        if not leaks(list(range(rows.covariates.shape[1]))):
            return []
        leaking = leaking_covariates(leaks, rows.covariates.shape[1])
        finding = Finding(
            "covariate_of_counts" if leaking else "dispersion",
            tuple(2 + column for column in leaking) or (0, 1),
            {"family": self.family},
            is_heeded=True,
        )
        names = list(getattr(self, "feature_names_in_", ())) or None
        finding.warn(type(self).__name__, names)
        self.diagnostics_ = [finding.diagnosis(names)]
        return leaking

    def _fit_among(self, names: list[str], data: Training) -> CountRule:
        link, covariates = LINKS[self.family], data.rows.covariates
        outliers, sample = outlier_prior(link, data.rows), _sample(link, data, _WEIGHING_ROWS)
        if self.verbose:
            print(f"{type(self).__name__}: weighing {', '.join(names)} on {len(sample.rows)} rows")
        n_draws = min(-(-_STEADY_ROWS // len(data.rows)), _MAX_DRAWS)
        splits = Splits(sample, self.cv, self.random_state, n_draws=n_draws)
        start = partial(TrendFit, link, outliers=outliers, hidden=self._hidden)
        rule = CountRule(self.family, np.ones(1), (), outliers, hidden=self._hidden)
        task = partial(held_out_losses, start, rule, names)
        losses, counts = map(
            np.hstack, zip(*run_tasks(task, splits, self.n_jobs, self.verbose), strict=True)
        )
        weighing = weigh(
            losses,
            se_penalty=self.se_penalty,
            counts=counts,
            repeats=splits.repeats,
            step_cost=_COST_PER_STEP,
        )
        self.weights_, self.leaderboard_ = weighing.weights, weighing.leaderboard(names)
        used, rows = list(compress(names, self.weights_)), _sample(link, data, _FITTING_ROWS).rows
        priors = fit_candidates(start(merged(rows)), used, average=True)
        limits = CovariateRange.of(covariates, covariates[:0])
        limited = (
            replace(priors[n], trend=replace(priors[n].trend, covariate_range=limits)) for n in used
        )
        return replace(rule, weights=self.weights_[self.weights_ > 0], priors=tuple(limited))


def _sample(link: Link, data: Training, n_rows: int) -> Training:
    count, size = spaced_sample(data.rows).counts
    share = min(np.mean(count > 0), np.mean(link.event_share(count / size) < 1))
    n_rows = round(n_rows / np.clip(share / _LEAST_EVENT_SHARE, 1 / _MAX_ENLARGEMENT, 1))
    return data.subset(covering_positions(data.rows, n_rows)) if len(data.rows) > n_rows else data


def recoding_for(link: Link, rows: Rows, leaking: list[int]) -> Recoding:
    """Far groups are judged against the other rows by a normal approximation."""
    (count, size), covariates = rows.counts, zeroed(rows.covariates, tuple(leaking))
    if groups := far_groups(covariates):
        location = link.location(count, size)
        noise = link.variance(link.rate(location), size) ** -0.5
        groups = contradicting_groups(Rows(location, noise, covariates), groups)
    if not groups:
        return Recoding(tuple(leaking))
    near = ~np.any([group(covariates) for group in groups], axis=0)
    return Recoding(tuple(leaking), tuple(groups), covariates[near].mean(axis=0))


def is_underdispersed(
    link: Link,
    rows: Rows,
    outliers: ConjugateMixture,
    hidden: Hidden | None,
    columns: Sequence[int],
) -> bool:
    """Whether the counts vary less than their noise, given some of the covariates."""
    fit = TrendFit(
        link, merged(replace(rows, covariates=rows.covariates[:, columns])), outliers, hidden
    )
    fit.fit_line(with_covariates=True)
    fit.fit_location_curves()
    return fit.dispersion_z_score() < _UNDERDISPERSED


def leaking_covariates(leaks: Callable[[Sequence[int]], bool], n_covariates: int) -> list[int]:
    """Those at fault in a table that is underdispersed. None is, if it is so without them too."""
    if n_covariates == 0 or leaks([]):
        return []
    if alone := [column for column in range(n_covariates) if leaks([column])]:
        return alone
    # They leak only together, so take them in turn and refuse each one that completes a leak.
    kept: list[int] = []
    for column in range(n_covariates):
        if not leaks([*kept, column]):
            kept.append(column)
    return [column for column in range(n_covariates) if column not in kept]
