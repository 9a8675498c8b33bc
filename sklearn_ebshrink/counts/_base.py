"""The public methods and the awkward rows, for likelihoods that are not normal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.base.estimator import ColumnEstimator, mean_over_scored_rows
from .._core.data.cells import number_distinct
from .._core.data.ordering import in_standard_order, without_copies
from .._core.data.rows import Rows, Units
from .._core.data.table import InputTable, read_covariates, read_table, warn_of_ignored_columns
from .._core.findings import layout_hint
from .._core.likelihoods.base import Training
from .._core.posteriors.methods import DeferredPosterior
from .._core.posteriors.part import Part
from .._core.posteriors.posterior import Posterior
from .._core.tuning.search import SearchMixin, draws_own_folds
from .._core.utils.arrays import Array, Mask
from .._core.utils.parallel import map_blocks
from .._core.utils.parameters import check_option
from ._families import FAMILIES, Family
from ._hidden import Hidden, check_range
from ._row_priors import CountRule


class BaseFamilyShrinker(SearchMixin, ColumnEstimator):
    """Training rows hold the user's two columns in `observed` and `known`.

    Their `x` and sigma are those of the family's variance-stabilised scale.
    """

    family: str
    rule_: Any
    _families: Collection[str]
    _uses_covariates = False

    @abstractmethod
    def _fit_rule(self, data: Training, family: Family) -> Any:
        """Return a rule with a `family`, and a method `losses` for rows of the raw columns."""

    @property
    def _hidden(self) -> Hidden | None:
        return None

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Learn the shrinkage rule.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Column 0 is the observation, and column 1 the known quantity of the family. Further
            columns are covariates, if the class uses any. Rows with NaN, or with zero in column
            1, are left out.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        with self._fitting():
            self.__dict__.pop("_bayes_rule", None)
            check_option("family", self.family, self._families)
            family = FAMILIES[self.family]
            table = self._check(X, family, reset=True)
            values = self._used_columns(table)
            check_range(table, hidden := self._hidden)
            usable = is_informative(values, hidden)
            table.require_enough_rows(
                is_informative(values), values.shape[1], f"a positive value in {table.label(1)}"
            )
            values = values if usable.all() else values[usable]
            observed, known = values[:, :2].T.copy()
            is_hidden = 1.0 * np.isnan(observed) if hidden else None
            if hidden:
                observed = hidden.filled(observed, known, hidden.pooled_rate(observed, known))
            stabilized = family.stabilize(observed, known)
            rows = Rows(
                *stabilized, values[:, 2:], observed=observed, known=known, is_hidden=is_hidden
            )
            if draws_own_folds(self):
                rows = without_copies(in_standard_order(rows))
            self.rule_ = self._fit_rule(Training(rows, Units(), usable), family)
        return self

    def _losses(self, X: ArrayLike, upper_bound: bool = False) -> Array:
        columns = self._read(X)
        return where_possible(is_informative(columns, self._hidden), self.rule_.losses, columns)

    def _read(self, X: ArrayLike) -> Array:
        """A copy of the columns in use. Beside a zero in column 1, the observation is zero too."""
        check_is_fitted(self, "rule_")
        columns = self._used_columns(self._check(X, FAMILIES[self.rule_.family], reset=False)).copy(
            "F"
        )
        columns[columns[:, 1] == 0, 0] = 0
        return columns

    def _used_columns(self, table: InputTable) -> Array:
        return table.values if self._uses_covariates else table.values[:, :2]

    def _check(self, X: ArrayLike, family: Family, *, reset: bool) -> InputTable:
        table = read_table(self, X, reset=reset, layout=family.layout)
        for column in (0, 1):
            table.reject_negative(column, layout_hint(family.layout))
            table.reject_infinite(column)
        family.check(table)
        if (hidden := self._hidden) and self.family == "binomial":
            count, trials = table.values[:, :2].T
            bad = np.isnan(count) & (trials > 0) & (trials < hidden.low)
            table.reject(1, bad, "Too few trials", f"A hidden count is at least {hidden.low:g}.")
        if self._uses_covariates:
            read_covariates(table, 2)
        elif reset:
            warn_of_ignored_columns(table, instead="AutoCountShrinker")
        return table


class CountPosteriorShrinker(DeferredPosterior, BaseFamilyShrinker):
    _families = ("poisson", "binomial")
    _bayes_rule: CountRule | Callable[[], CountRule] | None
    _estimates_rates = True

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log marginal likelihood. It is optimistic on the training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in the mean.

        Returns
        -------
        float
            Higher is better.
        """
        return -mean_over_scored_rows(self._losses(X), sample_weight)

    @property
    def _has_signs(self) -> bool:
        return False

    def _estimates(self, X: Any) -> Array:
        return self._under(self._read(X), self.rule_).mean()

    def _posterior(self, X: Any) -> Posterior:
        return self._under(self._read(X), self._fitted_bayes_rule() or self.rule_)

    def _under(self, columns: Array, rule: Any) -> Posterior:
        is_known = is_informative(columns, self._hidden) | is_unexposed(columns)
        return Posterior(
            [_CountPart(rule, columns, n_jobs=getattr(self, "n_jobs", None))], is_known - 1
        )

    def _raw(self, X: ArrayLike) -> tuple[Array, Array]:
        """The unshrunk rates, and their standard errors at the shrunk ones."""
        columns, mean = self._read(X), self.predict(X)
        size = np.where(is_informative(columns), columns[:, 1], np.nan)
        variance = mean * (1 - mean if self.rule_.family == "binomial" else 1) / size
        return columns[:, 0] / size, np.sqrt(variance)


class _CountPart(Part):
    """Whole numbers repeat, so each distinct row is done once."""

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        return Part(self.rule, self.rows).sample(n_samples, random)

    def _exactly(self, summary: Callable[[Any, Any], Array], rows: Array, width: int) -> Array:
        if rows.shape[1] > 2 or (rows % 1 > 0).any():
            return super()._exactly(summary, rows, width)
        position = number_distinct(*np.nan_to_num(rows, nan=-1).T)
        distinct = np.empty(position.max() + 1, dtype=np.intp)
        distinct[position] = np.arange(len(rows))
        return super()._exactly(summary, rows[distinct], width)[position]


def where_possible(chosen: Mask, function: Callable[[Array], Array], columns: Array) -> Array:
    result = np.full(len(columns), np.nan)
    result[chosen] = map_blocks(function, columns if chosen.all() else columns[chosen])
    return result


def is_unexposed(columns: Array) -> Mask:
    return ~np.isnan(columns.sum(axis=1)) & (columns[:, 1] == 0)


def is_informative(columns: Array, hidden: Hidden | None = None) -> Mask:
    return ~np.isnan(columns[:, bool(hidden) :].sum(axis=1)) & (columns[:, 1] > 0)
