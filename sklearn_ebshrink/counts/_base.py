"""The public methods and the awkward rows, for likelihoods that are not normal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.base.estimator import ColumnEstimator, mean_over_scored_rows
from .._core.data.ordering import in_standard_order, without_copies
from .._core.data.rows import Rows
from .._core.data.table import InputTable, read_table
from .._core.data.units import Training, Units
from .._core.data.validation import warn_of_ignored_columns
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

    @abstractmethod
    def _fit_rule(self, data: Training, family: Family) -> Any:
        """Return a rule with a `family`, and a `score` method for rows of the raw columns."""

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Learn the shrinkage rule.

        Parameters
        ----------
        X : array-like of shape (n_samples, 2)
            Column 0 is the observation, and column 1 the known quantity of the family. Rows
            with NaN, or with zero in column 1, are left out.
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
            usable = is_informative(table.values)
            table.require_enough_rows(usable, 2, "a positive value in column 1")
            observed, known = table.values[usable, :2].T
            rows = replace(
                Rows.plain(*family.stabilize(observed, known)), observed=observed, known=known
            )
            if draws_own_folds(self):
                rows = without_copies(in_standard_order(rows))
            self.rule_ = self._fit_rule(Training(rows, Units(), usable), family)
        return self

    def _mean_score(self, X: ArrayLike) -> float:
        return mean_over_scored_rows(self._map(X, lambda x, known: self.rule_.score(x, known)))

    def _map(
        self,
        X: ArrayLike,
        function: Callable[[Array, Array], Array],
        *shape: int,
        blank: Callable[[int], Array] | None = None,
    ) -> Array:
        """Apply `function` to the informative rows. `blank` serves those with zero in column 1."""
        check_is_fitted(self, "rule_")
        columns = self._check(X, self.rule_.family, reset=False).values[:, :2]

        def apply(part: Array) -> Array:
            result = np.full((len(part), *shape), np.nan)
            if (informative := is_informative(part)).any():
                result[informative] = function(*part[informative].T)
            if blank and (empty := part[:, 1] == 0).any():
                result[empty] = blank(int(empty.sum()))
            return result

        return map_blocks(apply, columns, shape)

    def _check(self, X: ArrayLike, family: Family, *, reset: bool) -> InputTable:
        table = read_table(self, X, reset=reset, layout=family.layout)
        for column in (0, 1):
            table.reject_negative(column, family.layout)
            table.reject_infinite(column)
        family.check(table)
        if reset:
            warn_of_ignored_columns(table)
        return table


def is_informative(columns: Array) -> Mask:
    return ~np.isnan(columns[:, 0]) & (columns[:, 1] > 0)
