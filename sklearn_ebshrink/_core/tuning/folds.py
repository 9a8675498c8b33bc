"""Splitting the usable rows into training and held-out parts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object

from ..data.cells import Resolution, bin_groups, bin_rows
from ..data.ordering import copy_counts
from ..data.rows import Rows
from ..likelihoods.base import Training
from ..utils.arrays import Indices, Mask
from ..utils.parameters import check_number

# Beyond this a shuffle is slow, and random folds of over 100 rows each are near enough equal.
_MAX_SHUFFLED_ROWS, _LEAST_ROWS_PER_RANDOM_FOLD = 100_000, 100
# The luck of the folds fades as the root of the rows. Draws make up for it, below this many rows.
_STEADY_ROWS, _MAX_DRAWS = 10_000, 10
# Up to this size, held-out rows are scored one by one.
_MAX_ROWS_SCORED_UNBINNED = 10_000


def check_splitter(cv: Any) -> None:
    if isinstance(cv, Integral):
        check_number("cv", cv, at_least=2, integer=True)
    elif isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(f"cv must be a number of folds, a splitter or its splits; got {cv!r}.")


def fold_labels(n_rows: int, n_folds: int, random_state: Any) -> NDArray[np.integer]:
    """The folds of a shuffled ``KFold``, or for large tables a random fold for each row."""
    random = check_random_state(random_state)
    n_folds = min(n_folds, n_rows)
    dtype = np.min_scalar_type(n_folds)
    if n_rows > max(_MAX_SHUFFLED_ROWS, _LEAST_ROWS_PER_RANDOM_FOLD * n_folds):
        return random.randint(n_folds, size=n_rows, dtype=dtype)
    sizes = n_rows // n_folds + (np.arange(n_folds) < n_rows % n_folds)
    labels = np.empty(n_rows, dtype=dtype)
    labels[random.permutation(n_rows)] = np.repeat(np.arange(n_folds), sizes)
    return labels


def steady_draws(n_rows: int) -> int:
    """Return how often to draw the folds, so that their luck hardly shows."""
    # All draws together hold out no more rows than one draw of a larger table does.
    affordable = max(_STEADY_ROWS // n_rows, 1)
    return min(math.ceil(math.sqrt(_STEADY_ROWS / n_rows)), affordable, _MAX_DRAWS)


class Splits:
    """The training and held-out rows of each split.

    Given a `resolution`, the training rows are binned, and in a large table the held-out rows too.
    A number of folds is drawn `n_draws` times. After one pass, `repeats` says how many times
    a row or a copy of it was held out, on average.
    """

    def __init__(
        self,
        data: Training,
        cv: Any,
        random_state: Any,
        resolution: Resolution | None = None,
        n_draws: int = 1,
    ) -> None:
        self.data, self.cv, self.random_state, self.resolution = data, cv, random_state, resolution
        self.large = len(data.rows) > _MAX_ROWS_SCORED_UNBINNED
        self.n_draws, self.repeats = n_draws if isinstance(cv, Integral) else 1, 1.0

    def __iter__(self) -> Iterator[tuple[Rows, Rows]]:
        return self._shuffled() if isinstance(self.cv, Integral) else self._given()

    def _shuffled(self) -> Iterator[tuple[Rows, Rows]]:
        copies, random = copy_counts(self.data.rows), check_random_state(self.random_state)
        self.repeats = self.n_draws * (1.0 if copies is None else float(copies.mean()))
        for _ in range(self.n_draws):
            rows = self.data.rows
            if copies is None:
                labels = fold_labels(len(rows), int(self.cv), random)
            else:  # a row is not held out while its copy is trained on
                labels = np.repeat(fold_labels(len(copies), int(self.cv), random), copies)
            if self.large and self.resolution is not None:  # one pass serves every fold
                rows, labels = bin_groups(rows, self.resolution, labels)
            for fold in range(int(labels.max()) + 1):
                yield self._binned(rows[labels != fold]), rows[labels == fold]

    def _given(self) -> Iterator[tuple[Rows, Rows]]:
        rows = self.data.rows
        times = np.zeros(len(rows))
        for train, test in _usable_splits(self.data.usable, self.cv):
            times += np.bincount(test, minlength=len(rows))
            yield self._binned(rows[train]), self._binned(rows[test]) if self.large else rows[test]
        self.repeats = float(times @ times / times.sum())

    def _binned(self, rows: Rows) -> Rows:
        return rows if self.resolution is None else bin_rows(rows, self.resolution)


def _usable_splits(usable: Mask, cv: Any) -> Iterator[tuple[Indices, Indices]]:
    """A splitter counts the user's rows. Translate its splits to the usable ones."""
    position = np.cumsum(usable) - 1
    found = False
    if "groups" in get_routing_for_object(cv).consumes("split", ["groups"]):
        raise ValueError("fit takes no groups. Pass cv=list(splitter.split(X, groups=groups)).")
    for split in check_cv(cv).split(np.empty((len(usable), 0))):
        if max(np.max(part, initial=0) for part in split) >= len(usable):
            raise ValueError(
                f"cv refers to rows beyond the {len(usable)} in X. Inside another estimator, "
                "use a number of folds or a splitter."
            )
        train, test = (position[part][usable[part]] for part in split)
        if len(train) < 2:
            raise ValueError("Each split of cv needs at least 2 usable training rows.")
        if len(test):
            found = True
            yield train, test
    if not found:
        raise ValueError("cv gave no split with a usable held-out row.")
