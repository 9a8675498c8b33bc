"""Checked columns, and the kinds of row that they hold."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Rows(Stored):
    """Estimates, their standard errors and what else is known of them.

    It has a length, and a slice, mask or array of positions selects rows. To change a column,
    use :func:`dataclasses.replace`, which keeps the others.

    Attributes
    ----------
    x, sigma : ndarray of shape (n_rows,)
        The estimates and their standard errors.
    covariates : ndarray of shape (n_rows, n_covariates)
        It has no columns when there are none.
    df : ndarray of shape (n_rows,) or None
        The degrees of freedom of sigma, where it was estimated.
    observed, known : ndarray of shape (n_rows,) or None
        What `x` was made from, where the noise is not normal: the observation, such as a count,
        and the known quantity that goes with it, such as its exposure or trials.
    offset : ndarray of shape (n_rows,) or None
        What an outer estimator has subtracted from `x`, so that a mean of zero can still be found.
    """

    x: Array
    sigma: Array
    covariates: Array
    _: KW_ONLY
    df: Array | None = None
    observed: Array | None = None
    known: Array | None = None
    offset: Array | None = None

    @staticmethod
    def plain(x: Array, sigma: Array) -> Rows:
        """Make rows that have no other column."""
        return Rows(x, sigma, np.empty((len(x), 0)))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(**{name: column[index] for name, column in self.columns().items()})

    def columns(self) -> dict[str, Array]:
        """Return the columns that are present, by name."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def without_covariates(self) -> Self:
        """Return the same rows with no covariates."""
        return replace(self, covariates=np.empty((len(self), 0)))

    def residuals(self, prediction: Array) -> Self:
        """Return the rows with `prediction` taken from `x`, and the covariates used up."""
        return replace(self, x=self.x - prediction).without_covariates()

    @property
    def counts(self) -> tuple[Array, Array]:
        """`observed` and `known`, for rows that have them."""
        if self.observed is None or self.known is None:
            raise AttributeError("These rows were not made from counts.")
        return self.observed, self.known

    @property
    def weights(self) -> Array:
        """How many rows each entry stands for."""
        return np.broadcast_to(1.0, len(self))


def is_complete(rows: Rows) -> Mask:
    missing = np.zeros(len(rows), dtype=bool)
    for column in rows.columns().values():
        missing |= np.isnan(column) if column.ndim == 1 else np.isnan(column).any(axis=1)
    return ~missing


def is_noisy(rows: Rows) -> Mask:
    """The ordinary rows: complete, with finite and positive sigma."""
    return is_complete(rows) & (rows.sigma > 0) & (rows.sigma < np.inf)


def is_exact(rows: Rows) -> Mask:
    return is_complete(rows) & (rows.sigma == 0)


def is_blank(rows: Rows) -> Mask:
    """Rows that carry no information beyond their covariates, whatever their `x`."""
    return (rows.sigma == np.inf) & ~np.isnan(rows.covariates).any(axis=1)


def select(rows: Rows, mask: Mask) -> Rows:
    """Like ``rows[mask]``, without a copy in the usual case that all rows are kept."""
    return rows if mask.all() else rows[mask]


def zeroed(covariates: Array, columns: tuple[int, ...]) -> Array:
    """A constant column is as good as none, and leaves the others where they are."""
    if not columns:
        return covariates
    return np.where(np.isin(np.arange(covariates.shape[1]), columns), 0.0, covariates)
