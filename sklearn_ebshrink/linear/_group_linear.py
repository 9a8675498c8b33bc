"""James-Stein within bins of similar variance."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.base.rule import stein_risk
from .._core.base.shrinker import BaseShrinker
from .._core.data.cells import Resolution
from .._core.data.levels import MAX_UNGROUPED_ROWS
from .._core.data.rows import Rows
from .._core.data.units import Training
from .._core.tuning.search import Grid, SearchMixin
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Tunable, candidates, check_option
from ._binning import dynamic_rule, log_bin_rule
from ._steps import SigmaGroups, StepRule

# In a large table, cells for the search. They keep the sums of squares, so only sigma must be fine.
_SEARCH_RESOLUTION = Resolution(x_step=0.5, log_sigma_step=0.01)
# Numbers of bins to try, from one to twice the paper's.
_N_BIN_COUNTS = 8


@with_shared_docs()
class GroupLinear(SearchMixin, BaseShrinker):
    """Group-linear shrinkage: each bin of similar variances shrinks toward its own mean.

    It follows means that depend on sigma. With ``binning="log"`` and ``n_bins="cube_root"`` or
    one number, the bins do not depend on `x`, and the estimator is proven minimax: on the
    training rows its risk never exceeds that of raw `x`. Searched and dynamic bins have no proof.

    Parameters
    ----------
    binning : {"log", "dynamic"}, default="log"
        Equal bins in log variance, or the bins of at least ``n**(2/3)`` rows with the least
        SURE. Equal sigmas always share a bin. Dynamic bins have at most 600 possible cut points.
    n_bins : "auto", "cube_root", int or list of int, default="auto"
        The number of equal bins. "cube_root" is ``floor(n**(1/3))``. Unused by dynamic binning.
    %(search_parameters)s

    Attributes
    ----------
    n_bins_ : int
        The number of bins, including empty ones.
    bin_edges_ : ndarray of shape (n_occupied_bins - 1,)
        The values of sigma between the occupied bins.
    centers_, shrinkage_ : ndarray of shape (n_occupied_bins,)
        Each bin's mean, and the fraction of the way that its rows move toward it.
    %(search_attributes)s
    %(shrinker_attributes)s

    See Also
    --------
    JamesStein : One bin for all rows.
    CLOSE : Follows sigma by smooth curves.

    References
    ----------
    Weinstein, Ma, Brown and Zhang (2018), "Group-linear empirical Bayes estimates for a
    heteroscedastic normal mean".

    Examples
    --------
    >>> from sklearn_ebshrink import GroupLinear, datasets
    >>> X, _, _ = datasets.make_weinstein(example="e", random_state=0)
    >>> GroupLinear().fit(X).n_bins_
    2
    """

    _mean_follows_sigma = True

    def __init__(
        self,
        binning: str = "log",
        n_bins: Tunable | str = "auto",
        *,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.binning = binning
        self.n_bins = n_bins
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _fit_rule(self, data: Training) -> StepRule:
        check_option("binning", self.binning, ("log", "dynamic"))
        n_rows, groups = len(data.rows), SigmaGroups.of(data.rows)
        n_bins = self._bin_counts(_cube_root(n_rows))
        if self.binning == "dynamic":
            rule = dynamic_rule(groups, _cube_root(n_rows**2))
            n_bins = len(rule.factors)
        resolution = _SEARCH_RESOLUTION if n_rows > MAX_UNGROUPED_ROWS else None
        best = self._search(data, {"n_bins": n_bins}, _held_out_sure, resolution=resolution)
        if self.binning == "log":
            rule = log_bin_rule(groups, best["n_bins"])
        self.bin_edges_ = abs(data.units.scale) * rule.edges
        self.centers_, self.shrinkage_ = data.units.restore(rule.targets), rule.factors
        self.collapsed_ = rule.is_flat
        return rule

    def _bin_counts(self, cube_root: int) -> Any:
        if isinstance(self.n_bins, str):
            check_option("n_bins", self.n_bins, ("auto", "cube_root"))
            if self.n_bins == "cube_root":
                return cube_root
        automatic = np.unique(np.geomspace(1, 2 * cube_root, _N_BIN_COUNTS).round().astype(int))
        return candidates("n_bins", self.n_bins, lambda: automatic, at_least=1, integer=True)


def _cube_root(value: int) -> int:
    root = round(value ** (1 / 3))
    return root - (root**3 > value)


def _held_out_sure(train: Rows, test: Rows, grid: Grid) -> tuple[Array, Array]:
    groups = SigmaGroups.of(train)
    rules = (log_bin_rule(groups, n_bins) for n_bins in grid["n_bins"])
    return np.array([stein_risk(test.sigma, *rule.shift(test)) for rule in rules]), test.weights
