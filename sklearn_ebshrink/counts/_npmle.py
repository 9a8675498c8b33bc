"""A nonparametric prior for rates and probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.bayes.rule import MAX_EVIDENCE_ROWS
from .._core.data.cells import Cells, Resolution, merge_rows, number_distinct, thin
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows
from .._core.data.sampling import evenly_scattered, spaced_sample
from .._core.findings import Finding
from .._core.likelihoods.base import Training
from .._core.mixtures.nonparametric import (
    ATOM_MARGIN,
    component_grid,
    finest_detail,
    smoothing_candidates,
)
from .._core.mixtures.prior import OUTLIER_ROWS
from .._core.mixtures.solver import Solution, Solver
from .._core.tuning.search import Grid
from .._core.utils.arrays import Array, matrix_slices
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Tunable
from .._stored import Stored
from ._auto import AutoCountShrinker
from ._base import CountPosteriorShrinker
from ._conjugate import LINKS, ConjugateMixture
from ._families import Family

# The solver's time grows with the cells, and more would hardly change the prior.
_MAX_CELLS = 2000
# Finer than for normal rows, because a cell's count and exposure are plain means.
_RESOLUTION = Resolution(x_step=0.25, log_sigma_step=0.04)
# Enough rows for the quantiles that place the components.
_GRID_ROWS = 20_000
# The share of the prior in each tail that is pulled in when its spread is measured.
_TRIMMED_TAIL = 0.005
# Components lie no closer than this share of the pooled rate, on the stabilised scale.
_DETAIL_OVER_RATE = 1 / 8


@dataclass(frozen=True, eq=False)
class PlugInCountRule(Stored):
    family: str
    prior: ConjugateMixture

    @property
    def n_components(self) -> int:
        return len(self.prior.weights)

    def distribution(self, columns: Array) -> ConjugateMixture:
        return self.prior.update(*columns.T)[0]

    def losses(self, columns: Array) -> Array:
        blocks = matrix_slices(len(columns), self.n_components)
        return -np.concatenate([self.prior.update(*columns[block].T)[1] for block in blocks])


@with_shared_docs()
class CountNPMLE(CountPosteriorShrinker):
    """Rates or probabilities under the prior of any shape that has the greatest likelihood.

    It uses the exact likelihood, so it suits small counts, where a normal approximation fails.
    The prior is the same for every exposure or number of trials. :meth:`predict` takes it as known.
    :meth:`posterior` allows for its having been estimated, as :class:`AutoCountShrinker` does, so
    its mean differs a little.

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

    rule_: PlugInCountRule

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

    def _fit_rule(self, data: Training, family: Family) -> PlugInCountRule:
        choices = {"smoothing": smoothing_candidates(self.smoothing)}
        solver, rows, cells = Solver(self.tol, self.max_iter), data.rows, count_cells(data.rows)
        fitter = MixtureFitter(LINKS[self.family].kind, solver, OUTLIER_ROWS / len(rows))
        spread = fitter.spread(rows, cells)
        best = self._search(
            data, choices, partial(fitter.held_out_losses, spread), prefer_larger="smoothing"
        )
        self.prior_, solution = fitter.fit(rows, cells, best["smoothing"] * spread)
        self.optimality_gap_, self.n_iter_ = solution.gap, solution.n_iter
        solver.warn_if_short(solution, "CountNPMLE")
        if spread == 0:
            Finding("no_signal", ()).warn("CountNPMLE")
        few = in_standard_order(spaced_sample(rows, MAX_EVIDENCE_ROWS))
        sample = replace(data, rows=few, usable=np.ones(len(few), dtype=bool))
        self._bayes_rule = partial(
            AutoCountShrinker(self.family)._fit_among, ["conjugate", "npmle"], sample
        )
        return PlugInCountRule(self.family, self.prior_)


def count_cells(rows: Rows) -> Cells:
    """A bounded number of weighted rows that have nearly the same likelihood."""
    if len(rows) > _MAX_CELLS // 2:
        # Steps are counted from the least sigma, so the unit of exposure does not matter.
        least, step = rows.sigma.min(), _RESOLUTION.log_sigma_step
        level = np.rint(np.log(rows.sigma / least) / step)
        column = np.rint(rows.x / (_RESOLUTION.x_step * least * np.exp(step * level)))
        rows = merge_rows(rows, number_distinct(level, column))
    return thin(Cells.of(rows), _MAX_CELLS)


@dataclass(frozen=True, eq=False)
class MixtureFitter:
    kind: type[ConjugateMixture]
    solver: Solver
    outlier_share: float

    def fit(self, rows: Rows, cells: Cells, width: float) -> tuple[ConjugateMixture, Solution]:
        """The prior whose components are at least `width` wide on the variance-stabilised scale."""
        grid = self.kind.around(*self.grid(rows, cells, width))
        logs = grid.with_outliers(self.outlier_share).log_likelihoods(*cells.counts)
        # The vague component has a fixed weight, so it is a part of every other one.
        logs = np.logaddexp(logs[:-1], logs[-1] + np.log(self.outlier_share))
        solution = self.solver.solve_logs(logs, cells.count)
        return grid.reweighted(solution.weights).with_outliers(self.outlier_share), solution

    def grid(self, rows: Rows, cells: Cells, width: float) -> tuple[Array, Array]:
        """The centres and widths of the components, on the variance-stabilised scale."""
        x, known = spaced_sample(rows, _GRID_ROWS).counts
        # Rates lie between the observed fractions, and with rare events all below the first.
        padded = np.append((x + evenly_scattered(len(x))) / known, np.divide(*cells.counts))
        places = self.kind.stabilized(np.minimum(padded, padded[len(x) :].max()))
        detail = self._detail(cells)
        centers, widths = component_grid(Rows.plain(places, places), detail, width)
        return centers, np.maximum(widths, detail / 2)

    def spread(self, rows: Rows, cells: Cells) -> float:
        """The standard deviation of the unsmoothed prior, with its outer 1% pulled in."""
        prior = self.fit(rows, cells, 0.0)[0]
        places = self.kind.stabilized(prior.component_means())
        order = np.argsort(places)
        limits = places[order][
            np.cumsum(prior.weights[order]).searchsorted([_TRIMMED_TAIL, 1 - _TRIMMED_TAIL])
        ]
        spread = np.sqrt(np.cov(np.clip(places, *limits), aweights=prior.weights, ddof=0))
        # Neighbouring components stand in for one point between them.
        return float(spread) if np.ptp(limits) > ATOM_MARGIN * self._detail(cells) else 0.0

    def _detail(self, cells: Cells) -> float:
        x, known = (cells.count @ column for column in cells.counts)
        pooled = float(self.kind.stabilized((x + 0.5) / known))  # half an event keeps it above 0
        return min(finest_detail(cells), _DETAIL_OVER_RATE * pooled)

    def held_out_losses(
        self, spread: float, train: Rows, test: Rows, grid: Grid
    ) -> tuple[Array, Array]:
        cells, test = count_cells(train), count_cells(test)
        priors = (self.fit(train, cells, smoothing * spread)[0] for smoothing in grid["smoothing"])
        return np.array([-prior.update(*test.counts)[1] for prior in priors]), test.weights
