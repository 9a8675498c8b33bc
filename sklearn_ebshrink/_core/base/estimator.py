"""What every public estimator has, whatever its likelihood."""

from __future__ import annotations

from abc import ABCMeta, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_array

from ..._stored import Stored
from ..utils.arrays import Array
from ..utils.parallel import jobs_for_blocks, own_threads

_IS_KEPT = ContextVar("is_kept", default=True)


@contextmanager
def discarded_fits() -> Iterator[None]:
    """For a call that returns only its results, and so needs no work that only describes a fit."""
    token = _IS_KEPT.set(False)
    try:
        yield
    finally:
        _IS_KEPT.reset(token)


def fit_is_kept() -> bool:
    return _IS_KEPT.get()


class TableTransformer(Stored, TransformerMixin, BaseEstimator):
    """A transformer that lets NaN through, and whose fit happens wholly or not at all."""

    # Serves the estimates and posteriors of a fit that an earlier release stored.
    _former: Any = None
    # Such a fit also keeps its `score`, which was plain SURE.
    _scores_upper_bound = True

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Put the previous state back if the fit fails."""
        previous = vars(self).copy()
        try:
            for name in ("_former", "_scores_upper_bound"):
                self.__dict__.pop(name, None)
            with own_threads(jobs_for_blocks(self)):
                yield
        except BaseException:
            self.__dict__ = previous
            raise

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        # True of column 1 only, but scikit-learn has no tag for a single column.
        tags.input_tags.positive_only = True
        return tags


class ColumnEstimator(TableTransformer, metaclass=ABCMeta):
    """An estimator that turns each row of a table into one shrunk value."""

    # With metadata routing on, `Pipeline.score` always passes `sample_weight`, if only as None. So
    # the name must stay known where a subclass's `score` leaves it out.
    __metadata_request__score: ClassVar = {"sample_weight": None}

    @abstractmethod
    def predict(self, X: ArrayLike) -> Array:
        """Return one value per row."""

    def transform(self, X: ArrayLike) -> Array:
        """Return the result of :meth:`predict` as a column.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples, 1)
        """
        return self.predict(X)[:, np.newaxis]

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """Name the output after the first input column.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns. They must match those seen in :meth:`fit`.

        Returns
        -------
        ndarray of shape (1,)
            ``"<name of column 0>_shrunk"``.
        """
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array([f"{names[0]}_shrunk"], dtype=object)


def mean_over_scored_rows(losses: Array, sample_weight: ArrayLike | None = None) -> float:
    """Return the weighted mean of the losses that are not NaN."""
    is_scored = ~np.isnan(losses)
    if not is_scored.any():
        raise ValueError("No row can be scored: each has a NaN or carries no information.")
    if sample_weight is None:
        return float(losses[is_scored].mean())
    weights = checked_weights(sample_weight, len(losses))
    if not (is_scored := is_scored & (weights > 0)).any():
        raise ValueError("sample_weight is zero in all the rows that can be scored.")
    return float(np.average(losses[is_scored], weights=weights[is_scored]))


def checked_weights(sample_weight: ArrayLike, n_rows: int) -> Array:
    """Return a finite weight of zero or more for each row. One number serves for all."""
    given = np.full(n_rows, sample_weight) if isinstance(sample_weight, Real) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have the shape ({n_rows},); got {weights.shape}.")
    if (weights < 0).any():
        raise ValueError(f"sample_weight is negative in row {np.argmax(weights < 0)}.")
    return weights
