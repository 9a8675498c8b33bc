"""Checked columns, the kinds of row that they hold, and the units that every fit starts with."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array, Indices, Mask, slices

# Beyond these limits a row is as good as exact or blank, and powers of sigma overflow.
SIGMA_LIMITS = (1e-30, 1e30)


@dataclass(frozen=True, eq=False)
class Centers:
    """What related rows say of each row's prior, on the scale of the link.

    The true value is ``mean + an error with this variance + spread * the row's own part``.
    """

    mean: Array
    variance: Array
    spread: Array

    def __getitem__(self, rows: Indices | Mask | slice) -> Centers:
        return Centers(self.mean[rows], self.variance[rows], self.spread[rows])

    def packed(self) -> Array:
        return np.column_stack([self.mean, self.variance, self.spread])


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
        For counts and their like: the observation, and the known quantity that goes with it, such
        as its exposure or trials.
    is_hidden : ndarray of shape (n_rows,) or None
        One where a count was withheld, and `observed` only stands in for it.
    stated_sigma, n : ndarray of shape (n_rows,) or None
        The standard error that the user gave, where sigma is another, and the sample size.
    prior_sigma : ndarray of shape (n_rows,) or None
        The standard error toward which an estimated one was moderated.
    control_se, control : ndarray of shape (n_rows,) or None
        The standard error of the control that a row was compared with, and its label.
    noise_scale : ndarray of shape (n_rows,) or None
        How large the noise of a row's relatives is, over that of the whole table.
    noise_share : ndarray of shape (n_rows,) or None
        The part of sigma that is left as noise once a shared error is known.
    offset : ndarray of shape (n_rows,) or None
        What has been subtracted from `x`, so that a mean of zero can still be found.
    zero_distance, unit : ndarray of shape (n_rows,) or None
        For rows on the scale of their prior: how far its location lies from zero, and the length
        of one standard unit.
    center, center_variance, spread : ndarray of shape (n_rows,) or None
        What related rows say of the prior: its mean, the variance of that, and a factor for the
        spread about it.
    """

    x: Array
    sigma: Array
    covariates: Array
    _: KW_ONLY
    df: Array | None = None
    observed: Array | None = None
    known: Array | None = None
    is_hidden: Array | None = None
    stated_sigma: Array | None = None
    n: Array | None = None
    prior_sigma: Array | None = None
    control_se: Array | None = None
    control: Array | None = None
    noise_scale: Array | None = None
    noise_share: Array | None = None
    offset: Array | None = None
    zero_distance: Array | None = None
    unit: Array | None = None
    center: Array | None = None
    center_variance: Array | None = None
    spread: Array | None = None

    @staticmethod
    def plain(x: Array, sigma: Array) -> Rows:
        """Make rows that have no other column."""
        return Rows(x, sigma, np.empty((len(x), 0)))

    @staticmethod
    def blank(covariates: Array) -> Rows:
        """Return rows that carry no information but their covariates."""
        return Rows(np.zeros(len(covariates)), np.full(len(covariates), np.inf), covariates)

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
    def samples(self) -> tuple[Array, Array]:
        """`stated_sigma` and `n`, for rows that have them."""
        if self.stated_sigma is None or self.n is None:
            raise AttributeError("These rows have no sample sizes.")
        return self.stated_sigma, self.n

    @property
    def centers(self) -> Centers | None:
        """`center`, `center_variance` and `spread`, for rows that have them."""
        if self.center is None or self.center_variance is None or self.spread is None:
            return None
        return Centers(self.center, self.center_variance, self.spread)

    def with_centers(self, centers: Centers) -> Self:
        """Return the same rows with what related rows say of them."""
        return replace(
            self, center=centers.mean, center_variance=centers.variance, spread=centers.spread
        )

    @property
    def total_sigma(self) -> Array:
        """The standard deviation that the noise and the error of any centre have together."""
        if self.center_variance is None:
            return self.sigma
        return np.sqrt(self.sigma**2 + self.center_variance)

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


@dataclass(frozen=True)
class Units(Stored):
    """The map ``user's x = origin + scale * standard x``.

    Attributes
    ----------
    origin : float
        The user's value of `x` that is zero in standard units.
    scale : float
        The user's size of one standard unit. It may be negative.
    """

    origin: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, rows: Rows, origin: float | None = None) -> Units:
        """Centre on the median `x`, unless `origin` is given, and scale by the median sigma.

        The scale takes the sign of the skew. Data and their mirror image then have the same
        standard form, so no grid or solver has to be symmetric.
        """
        if origin is None:
            origin = float(np.median(rows.x))
        sign = 1.0 if rows.x.mean() >= origin else -1.0
        return cls(origin, sign * float(np.median(rows.sigma)))

    def standardize(self, rows: Rows) -> Rows:
        """Return `rows` in standard units, with their own copies of `x` and sigma."""
        x, sigma = np.empty(len(rows)), np.empty(len(rows))
        for block in slices(len(rows)):
            x[block] = (rows.x[block] - self.origin) / self.scale
            noise = np.divide(rows.sigma[block], abs(self.scale), out=sigma[block])
            np.clip(noise, *SIGMA_LIMITS, out=noise, where=(noise > 0) & (noise < np.inf))
        offset = None if rows.offset is None else rows.offset / self.scale
        rows = replace(rows, x=x, sigma=sigma, offset=offset)
        if centers := rows.centers:
            mean = (centers.mean - self.origin) / self.scale
            return rows.with_centers(
                Centers(mean, centers.variance / self.scale**2, centers.spread)
            )
        return rows

    def restore(self, x: Any) -> Any:
        """Return a standard value of `x` or of a mean in the user's units."""
        return self.origin + self.scale * x


@dataclass(frozen=True)
class UserUnits(Units):
    """No change, for an estimator that hands its rows on to others."""

    def standardize(self, rows: Rows) -> Rows:
        return rows
