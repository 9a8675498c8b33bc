"""The means of held-out terms, and their standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data.rows import Rows
from ..utils.arrays import Array
from ..utils.parallel import run_tasks
from .folds import Splits

# Takes the training and the held-out rows. Returns a line of the held-out rows' values for each
# term, and the weights of those rows.
Terms = Callable[[Rows, Rows], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class HeldOutMoments:
    """Weighted sums, fold by fold, of some per-row terms and of their products."""

    repeats: float  # how many times a row was held out
    count: Array  # (n_folds,)
    sums: Array  # (n_folds, n_terms)
    products: Array  # (n_folds, n_terms, n_terms)
    # The same sums with each row's weight squared where it is a discount, for standard errors.
    error_count: Array
    error_sums: Array
    error_products: Array

    @property
    def mean(self) -> Array:
        return self.sums.sum(axis=0) / self.count.sum()

    @property
    def second_moments(self) -> Array:
        return self.products.sum(axis=0) / self.count.sum()

    def standard_errors(self, contrasts: Array) -> Array:
        """The standard error of ``contrast @ mean`` for each line of `contrasts`."""
        mean, sums = self.mean, self.error_sums.sum(axis=0)
        squares = self.error_products.sum(axis=0) + self.error_count.sum() * np.outer(mean, mean)
        covariance = (squares - np.outer(mean, sums) - np.outer(sums, mean)) / self.count.sum()
        variance = np.einsum("ij,jk,ik->i", contrasts, covariance, contrasts)
        # A row has the same noise each time that it is held out, so it counts once.
        return np.sqrt(np.maximum(variance, 0) / max(self.count.sum() / self.repeats - 1, 1))


def _fold_moments(terms: Terms, train: Rows, test: Rows) -> list[Any]:
    values, weights = terms(train, test)
    moments = []
    # A weight above one counts rows, and one below it discounts a single row.
    for factor in (weights, weights * np.minimum(weights, 1)):
        weighted = values * factor
        moments += [factor.sum(), weighted.sum(axis=1), weighted @ values.T]
    return moments


def held_out_moments(
    terms: Terms, splits: Splits, n_jobs: int | None, verbose: int
) -> HeldOutMoments:
    folds = run_tasks(partial(_fold_moments, terms), splits, n_jobs, verbose=verbose)
    sums: list[Any] = [np.array(each) for each in zip(*folds, strict=True)]
    return HeldOutMoments(splits.repeats, *sums)
