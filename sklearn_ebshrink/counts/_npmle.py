"""A nonparametric prior for rates and probabilities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._core.data.sampling import spaced_sample
from .._core.data.units import Training
from .._core.data.validation import warn_of_no_signal
from .._core.mixtures.grid import smoothing_candidates
from .._core.mixtures.prior import OUTLIER_ROWS
from .._core.mixtures.solver import Solver
from .._core.posteriors.weighing import MAX_EVIDENCE_ROWS
from .._core.utils.arrays import Array
from .._core.utils.blocks import matrix_slices
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Tunable
from .._stored import Stored
from ._averaged import AveragedCountPosterior
from ._conjugate import BetaMixture, ConjugateMixture, GammaMixture
from ._families import Family
from ._mixture_fit import MixtureFitter, count_cells
from ._posterior import CountPosteriorShrinker

_PRIORS: dict[str, type[ConjugateMixture]] = {"poisson": GammaMixture, "binomial": BetaMixture}


@dataclass(frozen=True, eq=False)
class CountRule(Stored):
    family: Family
    prior: ConjugateMixture
    averaged: AveragedCountPosterior | None = None  # without it, the prior is taken as known

    def mean(self, x: Array, known: Array) -> Array:
        return np.concatenate([posterior.mean() for posterior, _ in self._updates(x, known)])

    def summarize(
        self, summary: Callable[[ConjugateMixture], Array], x: Array, known: Array
    ) -> Array:
        if self.averaged is None:
            return np.concatenate([summary(posterior) for posterior, _ in self._updates(x, known)])
        blocks = matrix_slices(len(x), self.averaged.n_components)
        return np.concatenate([summary(self.averaged(x[part], known[part])) for part in blocks])

    def sample(
        self, n_samples: int, random: np.random.RandomState, x: Array, known: Array
    ) -> Array:
        return self.summarize(lambda posterior: posterior.sample(n_samples, random), x, known)

    def score(self, x: Array, known: Array) -> Array:
        return np.concatenate([log_marginal for _, log_marginal in self._updates(x, known)])

    def _updates(self, x: Array, known: Array) -> Any:
        blocks = matrix_slices(len(x), len(self.prior.weights))
        return (self.prior.update(x[block], known[block]) for block in blocks)


@with_shared_docs()
class CountNPMLE(CountPosteriorShrinker):
    """Rates or probabilities under the prior of any shape that has the greatest likelihood.

    It uses the exact likelihood, so it suits small counts, where a normal approximation fails.
    The prior is the same for every exposure or number of trials. Standard deviations, intervals
    and draws allow for its having been estimated.

    Parameters
    ----------
    family : {"poisson", "binomial"}, default="poisson"
        The columns are counts and exposures, or successes and trials.
    %(smoothing_parameter)s
    %(solver_parameters)s
    %(search_parameters)s

    Attributes
    ----------
    prior_ : object
        A mixture of gamma or beta distributions, with arrays ``weights``, ``alpha`` and ``beta``.
        The last is a vague one, with a hundredth of a row's weight, that catches outliers.
        ``update(counts, sizes)[0]`` is the plug-in posterior, which has ``std`` and ``quantile``.
    smoothing_ : float
        The smoothing in use. It applies on the square-root or arcsine scale.
    %(solver_attributes)s
    %(search_attributes)s
    rule_ : object
        The frozen rule.
    %(input_attributes)s

    See Also
    --------
    AutoCountShrinker : The better choice with covariates, few rows, or rates that follow the size.
    ExponentialFamilyNEST : A kernel rule for more families.
    NPMLE : The same idea for normal noise.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import CountNPMLE
    >>> random = np.random.default_rng(0)
    >>> trials = random.integers(1, 100, 3000)
    >>> X = np.column_stack([random.binomial(trials, random.beta(6, 14, 3000)), trials])
    >>> CountNPMLE("binomial").fit(X).predict([[0, 0], [2, 2], [500, 1000]]).round(1)
    array([0.3, 0.4, 0.5])
    """

    def __init__(
        self,
        family: str = "poisson",
        smoothing: Tunable = "auto",
        *,
        tol: float = 1e-6,
        max_iter: int = 200,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.smoothing = smoothing
        self.tol = tol
        self.max_iter = max_iter
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _fit_rule(self, data: Training, family: Family) -> CountRule:
        choices = {"smoothing": smoothing_candidates(self.smoothing)}
        solver, rows, cells = Solver(self.tol, self.max_iter), data.rows, count_cells(data.rows)
        fitter = MixtureFitter(_PRIORS[self.family], solver, OUTLIER_ROWS / len(rows))
        spread = fitter.spread(rows, cells)
        best = self._search(
            data, choices, partial(fitter.held_out_losses, spread), prefer_larger="smoothing"
        )
        self.prior_, solution = fitter.fit(rows, cells, best["smoothing"] * spread)
        self.optimality_gap_, self.n_iter_ = solution.gap, solution.n_iter
        solver.warn_if_short(solution, "CountNPMLE")
        if spread == 0:
            warn_of_no_signal("CountNPMLE", family.layout)
        sample = spaced_sample(rows, MAX_EVIDENCE_ROWS)
        return CountRule(family, self.prior_, AveragedCountPosterior(sample, True, self.prior_))
