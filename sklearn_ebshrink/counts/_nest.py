"""NEST for exponential families."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.base.averaging import COMPARED_ROWS, plausible_settings
from .._core.base.estimator import mean_over_scored_rows
from .._core.data.cells import bin_rows
from .._core.data.rows import Rows, Units
from .._core.data.sampling import spaced_sample
from .._core.findings import warn_caller
from .._core.likelihoods.base import Training
from .._core.smoothing.bandwidths import plane_choices, use_binning
from .._core.smoothing.density import KernelDensity, grid_log_derivatives, search_resolution
from .._core.tuning.search import Grid, Penalty, as_grids
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Tunable, check_number, is_auto
from .._stored import Stored
from ..exceptions import ApproximationWarning
from ._base import BaseFamilyShrinker, is_informative, is_unexposed, where_possible
from ._families import FAMILIES, Evaluation, Family

# Per fold, enough to rank the candidates.
_MAX_SCORED_ROWS = 2000


@dataclass(frozen=True)
class Formula(Stored):
    """Tweedie's formula for a family, given the derivatives of a log density in standard units."""

    family: str
    units: Units
    low: float  # the range of the training rows' unshrunk estimates
    high: float

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    def evaluate(
        self, derivatives: Callable[[Rows], tuple[Array, Array]], x: Array, known: Array
    ) -> Evaluation:
        first, second = derivatives(
            self.units.standardize(Rows.plain(*self._family.stabilize(x, known)))
        )
        score, slope = first / self.units.scale, second / self.units.scale**2
        unshrunk, gain = self._family.tweedie_terms(x, known)
        # As in NEST, an estimate stays in the training range, widened to hold its own value.
        estimate = np.clip(
            unshrunk + gain * score, np.minimum(self.low, unshrunk), np.maximum(self.high, unshrunk)
        )
        return Evaluation(np.minimum(estimate, self._family.upper_limit), score, slope)

    def excess_risk(
        self,
        derivatives: Callable[[Rows], tuple[Array, Array]],
        x: Array,
        known: Array,
        upper_bound: bool,
    ) -> Array:
        """Return the family's risk estimate, less that of not shrinking."""
        shrunk = self._family.risk(x, known, partial(self.evaluate, derivatives), upper_bound)
        return shrunk - self._family.risk(x, known, partial(self.evaluate, _flat), False)


@dataclass(frozen=True, eq=False)
class AveragedDensity(Stored):
    """A weighted geometric mean, whose score is the mean of theirs."""

    parts: tuple[KernelDensity, ...]
    weights: Array

    def log_derivatives(self, points: Rows) -> tuple[Array, Array]:
        each = [part.log_derivatives(points) for part in self.parts]
        first, second = np.tensordot(self.weights, each, axes=1)
        return first, second


@dataclass(frozen=True, eq=False)
class FamilyRule(Stored):
    formula: Formula
    density: KernelDensity | AveragedDensity
    center: float

    @property
    def family(self) -> str:
        return self.formula.family

    def estimate(self, columns: Array) -> Array:
        x, known = columns.T
        result = np.full(len(x), self.center)
        if (seen := known > 0).any():
            derivatives = self.density.log_derivatives
            result[seen] = self.formula.evaluate(derivatives, x[seen], known[seen]).estimate
        return result

    def losses(self, columns: Array, upper_bound: bool) -> Array:
        x, known = columns.T
        return self.formula.excess_risk(self.density.log_derivatives, x, known, upper_bound)


@with_shared_docs()
class ExponentialFamilyNEST(BaseFamilyShrinker):
    """:class:`NEST` for Poisson, binomial, negative binomial, gamma and beta observations.

    ===================  ==============  ==========  =============================
    family               column 0        column 1    result: the posterior mean of
    ===================  ==============  ==========  =============================
    "poisson"            count           exposure    the log rate
    "binomial"           successes       trials      the log-odds
    "negative_binomial"  count           r           log p, for mean r p / (1 - p)
    "gamma"              value           shape       the rate
    "beta"               value           beta        alpha
    ===================  ==============  ==========  =============================

    Parameters
    ----------
    family : {"poisson", "binomial", "negative_binomial", "gamma", "beta"}, default="poisson"
        The distribution of column 0.
    bandwidth : "auto", float or list of float, default="auto"
        Width of the kernel, as a multiple of sigma on the family's variance-stabilised scale.
    sigma_bandwidth : "auto", float or list of float, default="auto"
        Width of the kernel in that sigma.
    algorithm : {"auto", "exact", "binned"}, default="auto"
        As in :class:`NEST`.
    se_penalty : float, default=2.0
        The search minimises the mean held-out loss plus this many standard errors. With automatic
        bandwidths it averages the plausible rules, as :class:`NEST` does, unless this is zero.
    %(search_parameters)s

    Attributes
    ----------
    bandwidth_, sigma_bandwidth_ : float
        The bandwidths in use.
    %(search_attributes)s
    rule_ : object
        The frozen rule.
    %(input_attributes)s

    See Also
    --------
    AutoCountShrinker : Rates with intervals, also for rare events.

    References
    ----------
    Appendix B of Fu, Sun and James (2020), "Nonparametric empirical Bayes estimation on
    heterogeneous data".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import ExponentialFamilyNEST
    >>> random = np.random.default_rng(0)
    >>> exposure, rate = random.uniform(2, 20, 2000), random.gamma(10, 0.1, 2000)
    >>> X = np.column_stack([random.poisson(exposure * rate), exposure])
    >>> log_rate = ExponentialFamilyNEST().fit(X).predict(X)
    >>> bool(((log_rate - np.log(rate)) ** 2).mean() < 0.07)
    True
    """

    rule_: FamilyRule
    _families = tuple(FAMILIES)

    def __init__(
        self,
        family: str = "poisson",
        bandwidth: Tunable = "auto",
        sigma_bandwidth: Tunable = "auto",
        *,
        algorithm: str = "auto",
        se_penalty: float = 2.0,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.bandwidth = bandwidth
        self.sigma_bandwidth = sigma_bandwidth
        self.algorithm = algorithm
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def predict(self, X: ArrayLike) -> Array:
        """Return the posterior mean of each row's parameter.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The mean over the training rows where column 1 is zero, and NaN for rows with NaN.
        """
        columns = self._read(X)
        return where_possible(
            is_informative(columns) | is_unexposed(columns), self.rule_.estimate, columns
        )

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Return how much lower the loss is than without shrinking.

        The loss is a deviance for the three count families, and a weighted squared error for the
        other two. On held-out rows its estimate is unbiased for a rule that moves one way with
        column 0, as every Bayes rule does, and too high for any other. So a search cannot win by a
        wild rule. It is optimistic on training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            The same columns as in :meth:`fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in the mean.

        Returns
        -------
        float
            Higher is better. Above zero, shrinking helps.
        """
        return -mean_over_scored_rows(self._losses(X, self._scores_upper_bound), sample_weight)

    def _losses(self, X: ArrayLike, upper_bound: bool = False) -> Array:
        columns, losses = self._read(X), partial(self.rule_.losses, upper_bound=upper_bound)
        return where_possible(is_informative(columns), losses, columns)

    def _fit_rule(self, data: Training, family: Family) -> FamilyRule:
        check_number("se_penalty", self.se_penalty, at_least=0)
        if weakness := family.weakness(*data.rows.counts):
            warn_caller(weakness, ApproximationWarning)
        binned, units = use_binning(self.algorithm, len(data.rows)), Units.of(data.rows)
        rows, unit = units.standardize(data.rows), abs(units.scale)
        unshrunk = family.tweedie_terms(*rows.counts)[0]
        formula = Formula(self.family, units, float(unshrunk.min()), float(unshrunk.max()))
        choices = plane_choices(self.bandwidth, self.sigma_bandwidth, rows, unit)
        best = self._search(
            replace(data, rows=rows),
            choices,
            partial(_held_out_risk, formula, binned),
            penalty=Penalty(self.se_penalty),
            steady=is_auto(self.bandwidth) and self.se_penalty > 0,
        )
        plain = replace(rows, observed=None, known=None)  # the density stores its rows

        def fit(setting: dict[str, Any]) -> KernelDensity:
            return KernelDensity.fit(
                plain, setting["bandwidth"], setting["sigma_bandwidth"] / unit, binned
            )

        density: KernelDensity | AveragedDensity
        if "weight" in self.cv_results_:
            derivatives = _on_grid(formula, binned, rows, as_grids(choices)[0])
            compared = formula.evaluate(derivatives, *spaced_sample(rows, COMPARED_ROWS).counts)
            settings, weights = plausible_settings(self.cv_results_, compared.estimate)
            density = AveragedDensity(tuple(map(fit, settings)), weights)
        else:
            density = fit(best)
        center = formula.evaluate(
            density.log_derivatives, *spaced_sample(rows).counts
        ).estimate.mean()
        return FamilyRule(formula, density, float(center))


def _flat(points: Rows) -> tuple[Array, Array]:
    return np.zeros(len(points)), np.zeros(len(points))


def _on_grid(
    formula: Formula, binned: bool, train: Rows, grid: Grid
) -> Callable[[Rows], tuple[Array, Array]]:
    """The derivatives of the log density, with a line for each setting."""
    widths = grid["bandwidth"], [g / abs(formula.units.scale) for g in grid["sigma_bandwidth"]]
    cells = bin_rows(train, search_resolution(*widths)) if binned else train
    return lambda points: grid_log_derivatives(cells, points, *widths)


def _held_out_risk(
    formula: Formula, binned: bool, train: Rows, test: Rows, grid: Grid
) -> tuple[Array, Array]:
    test = spaced_sample(test, _MAX_SCORED_ROWS) if binned else test
    derivatives = _on_grid(formula, binned, train, grid)
    return formula.excess_risk(derivatives, *test.counts, upper_bound=False), test.weights
