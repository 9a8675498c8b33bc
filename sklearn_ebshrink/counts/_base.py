"""The public methods and the awkward rows, for likelihoods that are not normal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.base.estimator import ColumnEstimator, mean_over_scored_rows
from .._core.data.ordering import in_standard_order, without_copies
from .._core.data.rows import Rows
from .._core.data.table import InputTable, read_table
from .._core.data.units import Training, Units
from .._core.data.validation import read_covariates, warn_of_ignored_columns
from .._core.tuning.search import SearchMixin, draws_own_folds
from .._core.utils.arrays import Array, Mask
from .._core.utils.parallel import map_blocks
from .._core.utils.parameters import check_option
from ._families import FAMILIES, Family


class BaseFamilyShrinker(SearchMixin, ColumnEstimator):
    """Training rows hold the user's two columns in `observed` and `known`.

    Their `x` and sigma are those of the family's variance-stabilised scale.
    """

    family: str
    _families: Collection[str]
    _uses_covariates = False

    @abstractmethod
    def _fit_rule(self, data: Training, family: Family) -> Any:
        """Return a rule with a `family`, and a `score` method for rows of the raw columns."""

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
            check_option("family", self.family, self._families)
            family = FAMILIES[self.family]
            table = self._check(X, family, reset=True)
            values = self._used_columns(table)
            usable = is_informative(values)
            table.require_enough_rows(usable, values.shape[1], "a positive value in column 1")
            values = values if usable.all() else values[usable]
            observed, known = values[:, :2].T.copy()
            stabilized = family.stabilize(observed, known)
            rows = Rows(*stabilized, values[:, 2:], observed=observed, known=known)
            if draws_own_folds(self):
                rows = without_copies(in_standard_order(rows))
            self.rule_ = self._fit_rule(Training(rows, Units(), usable), family)
        return self

    def _mean_score(self, X: ArrayLike) -> float:
        return -mean_over_scored_rows(self._losses(X))

    def _losses(self, X: ArrayLike) -> Array:
        return -self._map(X, lambda *row: self.rule_.score(*row))

    def _map(
        self, X: ArrayLike, function: Callable[..., Array], *shape: int, blanks: bool = False
    ) -> Array:
        """Apply `function` to the columns. With `blanks`, also where column 1 is zero."""
        check_is_fitted(self, "rule_")
        columns = self._used_columns(self._check(X, self.rule_.family, reset=False))

        def apply(part: Array) -> Array:
            result, chosen = np.full((len(part), *shape), np.nan), is_informative(part)
            if blanks:
                chosen |= (part[:, 1] == 0) & ~np.isnan(part[:, 2:]).any(axis=1)
            if chosen.any():
                part = part if chosen.all() else part[chosen]
                known, covariates = part[:, 1].copy(), [part[:, 2:]] * self._uses_covariates
                result[chosen] = function(np.where(known > 0, part[:, 0], 0), known, *covariates)
            return result

        return map_blocks(apply, columns, shape)

    def _used_columns(self, table: InputTable) -> Array:
        return table.values if self._uses_covariates else table.values[:, :2]

    def _check(self, X: ArrayLike, family: Family, *, reset: bool) -> InputTable:
        table = read_table(self, X, reset=reset, layout=family.layout)
        for column in (0, 1):
            table.reject_negative(column, family.layout)
            table.reject_infinite(column)
        family.check(table)
        if self._uses_covariates:
            read_covariates(table, 2)
        elif reset:
            warn_of_ignored_columns(table, hint=" For counts, AutoCountShrinker uses them.")
        return table


def is_informative(columns: Array) -> Mask:
    return ~np.isnan(columns.sum(axis=1)) & (columns[:, 1] > 0)
