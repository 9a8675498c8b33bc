"""The public methods and the awkward rows, for likelihoods that are not normal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.base import mean_over_scored_rows
from .._core.blocks import map_blocks
from .._core.estimator import ColumnEstimator
from .._core.parameters import check_option
from .._core.rows import Array, Mask, Rows, Training, Units
from .._core.search import SearchMixin
from .._core.validation import read_table, require_enough_rows, warn_of_ignored_columns
from ._families import FAMILIES, Family


class BaseFamilyShrinker(SearchMixin, ColumnEstimator):
    """Training rows hold the family's ``y`` and ``sigma``, and as covariates the raw columns."""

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
            columns = self._check(X, family, reset=True)
            usable = is_informative(columns)
            require_enough_rows(usable, type(self).__name__, "a positive value in column 1")
            columns = columns[usable]
            rows = Rows(*family.stabilize(*columns.T), columns)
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
        columns = self._check(X, self.rule_.family, reset=False)

        def apply(rows: Rows) -> Array:
            part, result = rows.covariates, np.full((len(rows), *shape), np.nan)
            if (informative := is_informative(part)).any():
                result[informative] = function(*part[informative].T)
            if blank and (empty := part[:, 1] == 0).any():
                result[empty] = blank(int(empty.sum()))
            return result

        return map_blocks(apply, Rows(columns[:, 0], columns[:, 1], columns), shape)

    def _check(self, X: ArrayLike, family: Family, *, reset: bool) -> Array:
        table = read_table(self, X, reset=reset, layout=family.layout)
        for column in (0, 1):
            table.reject_negative(column, family.layout)
            table.reject_infinite(column)
        family.check(table)
        if reset:
            warn_of_ignored_columns(table)
        return table.values[:, :2]


def is_informative(columns: Array) -> Mask:
    return ~np.isnan(columns[:, 0]) & (columns[:, 1] > 0)
