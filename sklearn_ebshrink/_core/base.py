"""The base class for normal means: public methods, awkward rows and the change of units."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .blocks import map_blocks, slices
from .estimator import ColumnEstimator
from .rows import Array, Mask, Rows, Training, Units
from .rule import RescaledRule, Rule, stein_risk
from .summaries import spaced_sample
from .ties import Lattice
from .validation import read_rows, require_enough_rows, warn_of_no_signal


class BaseShrinker(ColumnEstimator):
    """Base class of the estimators for ``x ~ N(mu, sigma**2)`` with known ``sigma``.

    A subclass implements ``_fit_rule``, which gets clean rows in standard units and returns a
    rule with ``shift`` and ``center`` methods. It may also set ``_uses_covariates``, and
    override ``_origin`` if it shrinks toward a fixed point.

    Attributes
    ----------
    rule_ : object
        The frozen rule, with the units that it was fitted in.
    collapsed_ : bool
        Whether the fit found no signal, so that every row is shrunk all the way.
    """

    rule_: RescaledRule

    @abstractmethod
    def _fit_rule(self, data: Training) -> Rule:
        """Check the parameters, set the fitted attributes and return the rule."""

    @property
    def _uses_covariates(self) -> bool:
        return False

    def _origin(self) -> float | None:
        """The value of `x` that the method treats specially, if there is one."""
        return None

    def _units(self, rows: Rows) -> Units:
        return Units.of(spaced_sample(rows, 100_000), self._origin())

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Learn the shrinkage rule.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Column 0 is the estimate `x`, of either sign, and column 1 its standard error
            `sigma`. Any further columns are covariates. Rows with NaN, or with zero or
            infinite sigma, are left out.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        with self._fitting():
            rows = read_rows(self, X, reset=True, use_covariates=self._uses_covariates)
            usable = np.concatenate([is_noisy(rows[block]) for block in slices(len(rows))])
            require_enough_rows(usable, type(self).__name__, "a finite, positive sigma")
            if self._fit_usable(select(rows, usable), usable).collapsed_:
                warn_of_no_signal(type(self).__name__)
        return self

    def _fit_usable(self, rows: Rows, usable: Mask) -> Self:
        units, self._lattice = self._units(rows), Lattice.of(rows)
        rows = units.standardize(rows)
        self.collapsed_ = False
        self.rule_ = RescaledRule(self._fit_rule(Training(rows, units, usable)), units)
        return self

    def predict(self, X: ArrayLike) -> Any:
        """Return the shrunk means.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            `x` where sigma is zero, the fitted centre where it is infinite, and NaN for other
            rows with NaN.
        """
        return self._map_blocks(self._means, self._read(X))

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Return minus the mean squared error, as estimated by SURE.

        The estimate is unbiased on rows that :meth:`fit` has not seen. On the training rows it
        is optimistic, because the rule has adapted to their noise. If the training `x` were
        rounded or came from counts, it is approximate.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`. Rows with NaN or infinite sigma are left out.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better.
        """
        return -mean_over_scored_rows(self._sure(X))

    def _sure(self, X: ArrayLike) -> Array:
        return self._map_blocks(self._risks, self._read(X))

    def _read(self, X: ArrayLike) -> Rows:
        check_is_fitted(self, "rule_")
        return read_rows(self, X, reset=False, use_covariates=self._uses_covariates)

    def _map_blocks(
        self, function: Callable[[Rows], Array], rows: Rows, *shape: int, parallel: bool = True
    ) -> Array:
        n_jobs = getattr(self, "n_jobs", None) if parallel else 1
        return map_blocks(function, rows, shape, n_jobs)

    def _means(self, rows: Rows) -> Array:
        means = np.where(is_complete(rows), rows.x, np.nan)
        if (noisy := is_noisy(rows)).any():
            means[noisy] += self.rule_.shift(select(rows, noisy))[0]
        if (blank := is_blank(rows)).any():
            means[blank] = self.rule_.center(rows.covariates[blank])
        return means

    def _risks(self, rows: Rows) -> Array:
        risks = np.where(is_exact(rows), 0.0, np.nan)
        if (noisy := is_noisy(rows)).any():
            rows = select(rows, noisy)
            risks[noisy] = stein_risk(
                rows.sigma, *self._lattice.stein_terms(self.rule_.shift, rows)
            )
        return risks


def is_complete(rows: Rows) -> Mask:
    return ~(np.isnan(rows.x) | np.isnan(rows.sigma) | np.isnan(rows.covariates).any(axis=1))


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


def mean_over_scored_rows(losses: Array) -> float:
    if np.isnan(losses).all():
        raise ValueError("No row can be scored: each has a NaN or carries no information.")
    return float(np.nanmean(losses))
