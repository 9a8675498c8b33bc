"""Splitting the usable rows into training and held-out parts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object

from .cells import Resolution, bin_groups, bin_rows
from .parameters import check_number
from .rows import Indices, Mask, Rows

_MAX_SHUFFLED_ROWS = 100_000
_MAX_UNBINNED_ROWS = 10_000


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
    if n_rows > max(_MAX_SHUFFLED_ROWS, 100 * n_folds):
        return random.randint(n_folds, size=n_rows, dtype=dtype)
    sizes = n_rows // n_folds + (np.arange(n_folds) < n_rows % n_folds)
    labels = np.empty(n_rows, dtype=dtype)
    labels[random.permutation(n_rows)] = np.repeat(np.arange(n_folds), sizes)
    return labels


def split_rows(
    rows: Rows, usable: Mask, cv: Any, random_state: Any, resolution: Resolution | None = None
) -> Iterator[tuple[Rows, Rows]]:
    """Yield the training and held-out rows of each split.

    Given a `resolution`, the training rows are binned, and in a large table the held-out rows too.
    """
    large = len(rows) > _MAX_UNBINNED_ROWS

    def reduce(part: Rows) -> Rows:
        return part if resolution is None else bin_rows(part, resolution)

    if not isinstance(cv, Integral):
        for train, test in _usable_splits(usable, cv):
            yield reduce(rows[train]), reduce(rows[test]) if large else rows[test]
        return
    labels = fold_labels(len(rows), int(cv), random_state)
    if large and resolution is not None:  # one pass over the rows serves every fold
        rows, labels = bin_groups(rows, resolution, labels)
    for fold in range(int(labels.max()) + 1):
        yield reduce(rows[labels != fold]), rows[labels == fold]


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
