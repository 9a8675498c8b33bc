"""Knowing the fitted table again.

Each of its rows is in the fitted effects already, and must not count twice. Equal numbers cannot
show that a row is one of them, so a table is known only as a whole, or its rows by their ids.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from ..._stored import Stored
from ..data.ordering import mixed_into
from ..utils.arrays import Array, Indices, Mask

# The share of tables of new rows that may be taken for a part of the fitted one.
_FALSE_ALARMS = 0.01


@dataclass(frozen=True, eq=False)
class Memory(Stored):
    labels: Indices
    numbers: Array
    # Rounding may have changed each column by this much: the first two, times the row's error.
    tolerance: Array
    errors: Array
    results: Array

    def recall(self, labels: Indices, numbers: Array) -> Array | None:
        """The results in the order of these rows, if they are the fitted ones."""
        if numbers.shape != self.numbers.shape:
            return None
        if self.agrees(slice(None), labels, numbers).all():
            return self.results
        position = np.empty(len(labels), np.intp)
        position[in_order(labels, numbers)] = in_order(self.labels, self.numbers)
        return self.results[position] if self.agrees(position, labels, numbers).all() else None

    def holds(self, labels: Indices, numbers: Array) -> bool:
        """Return whether most of these rows equal a fitted one, and more than chance explains.

        A new row does so about as often as a fitted row equals another fitted row (Good and
        Turing), and at least as often as two of those have the same first number.
        """
        if not len(labels):
            return False
        fitted, given = (
            mixed_into(np.zeros(len(codes), np.uint64), [*codes.T, *np.nan_to_num(each, nan=-1).T])
            for codes, each in ((self.labels, self.numbers), (labels, numbers))
        )
        copies, ties = (
            np.unique(each, return_counts=True)[1] for each in (fitted, self.numbers[:, 0])
        )
        chance = max(copies[copies > 1].sum(), ties @ (ties - 1.0) / len(fitted)) / len(fitted)
        n_equal = np.count_nonzero(np.isin(given, fitted))
        is_unlikely = binom.sf(n_equal - 1, len(given), chance) < _FALSE_ALARMS
        return bool(2 * n_equal > (1 + chance) * len(given) and is_unlikely)

    def agrees(
        self, rows: slice | Indices, labels: Indices, numbers: Array, first: int = 0
    ) -> Mask:
        """Whether each line is that of `rows`, in its labels and its numbers from `first` on."""
        is_leading = np.arange(len(self.tolerance)) < 2
        tolerance = self.tolerance * np.where(is_leading, self.errors[rows, np.newaxis], 1)
        with np.errstate(invalid="ignore"):
            is_close = np.abs(self.numbers[rows] - numbers) <= tolerance
        is_close |= (self.numbers[rows] == numbers) | (
            np.isnan(self.numbers[rows]) & np.isnan(numbers)
        )
        return is_close[:, first:].all(axis=1) & (self.labels[rows] == labels).all(axis=1)


def in_order(labels: Indices, numbers: Array) -> Indices:
    """An order that follows from the rows' values alone."""
    return np.lexsort([*numbers.T[::-1], *labels.T])
