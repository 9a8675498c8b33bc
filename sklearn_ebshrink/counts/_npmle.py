"""A nonparametric prior for rates and probabilities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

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
from .._core.utils.parameters import Tunable, check_flag, check_number
from .._stored import Stored
from ._averaged import AveragedCountPosterior
from ._base import BaseFamilyShrinker
from ._conjugate import BetaMixture, ConjugateMixture, GammaMixture
from ._families import Family
from ._mixture_fit import MixtureFitter, count_cells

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

    def score(self, x: Array, known: Array) -> Array:
        return np.concatenate([log_marginal for _, log_marginal in self._updates(x, known)])

    def _updates(self, x: Array, known: Array) -> Any:
        blocks = matrix_slices(len(x), len(self.prior.weights))
        return (self.prior.update(x[block], known[block]) for block in blocks)


@with_shared_docs()
class CountNPMLE(BaseFamilyShrinker):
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

    _families = tuple(_PRIORS)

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

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Array: ...

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...

    @overload
    def predict(self, X: ArrayLike, return_std: bool) -> Array | tuple[Array, Array]: ...

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the posterior means of the rates or probabilities.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            The same columns as in :meth:`fit`.
        return_std : bool, default=False
            Also return the posterior standard deviations.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The prior mean where column 1 is zero, and NaN for rows with NaN.
        std : ndarray of shape (n_samples,)
            Only if `return_std` is True.
        """
        check_flag("return_std", return_std)
        mean = self._map_with_blanks(X, lambda x, known: self.rule_.mean(x, known))
        return (mean, self._summarize(X, ConjugateMixture.std)) if return_std else mean

    def predict_interval(self, X: ArrayLike, coverage: float = 0.9) -> Array:
        """Return equal-tailed posterior intervals, which cover on average over rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            The same columns as in :meth:`fit`.
        coverage : float, default=0.9
            The posterior probability inside each interval.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        check_number("coverage", coverage, above=0, below=1)
        levels = (1 - coverage) / 2, (1 + coverage) / 2
        return self._summarize(X, lambda p: np.column_stack([p.quantile(at) for at in levels]), 2)

    def predict_exceedance(self, X: ArrayLike, threshold: float = 0.0) -> Array:
        """Return the probability that each rate or probability is above `threshold`.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            The same columns as in :meth:`fit`.
        threshold : float, default=0.0
            A rate or a probability.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_number("threshold", threshold)
        return self._summarize(X, lambda posterior: posterior.exceedance(threshold))

    def sample_posterior(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw the rates or probabilities from their posteriors.

        Parameters
        ----------
        X : array-like of shape (n_rows, 2)
            The same columns as in :meth:`fit`.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=0
            The seed. Give each part of a table its own, or pass one ``RandomState`` to all.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        check_number("n_samples", n_samples, at_least=1, integer=True)
        random = check_random_state(random_state)
        return self._summarize(X, lambda posterior: posterior.sample(n_samples, random), n_samples)

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Return the mean log marginal likelihood. It is optimistic on the training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            The same columns as in :meth:`fit`.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better.
        """
        return self._mean_score(X)

    def _shortfall(self, X: ArrayLike, threshold: float) -> Array:
        return self._summarize(X, lambda posterior: posterior.shortfall(threshold))

    def _summarize(
        self, X: ArrayLike, summary: Callable[[ConjugateMixture], Array], *shape: int
    ) -> Array:
        return self._map_with_blanks(X, lambda *row: self.rule_.summarize(summary, *row), *shape)

    def _map_with_blanks(
        self, X: ArrayLike, function: Callable[[Array, Array], Array], *shape: int
    ) -> Array:
        return self._map(X, function, *shape, blank=lambda n: function(*np.zeros((2, n))))
