"""The public methods of estimators that have a posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Protocol, cast, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

from ..data.rows import Rows, is_blank, is_exact, is_noisy, select
from ..mixtures.row_mixtures import RowMixtures
from ..posteriors.summary_grid import SummaryGrid
from ..tuning.search import draws_own_folds
from ..utils.arrays import Array, Mask
from ..utils.blocks import matrix_slices
from ..utils.parameters import check_flag, check_number
from .rule import RescaledRule, Rule
from .shrinker import BaseShrinker
from .summaries import Posterior, Smooth, smooth_interval, smooth_probability, smooth_std

# With no more components than this, the exact summaries are as fast as a grid.
_FEW_COMPONENTS = 3
# The same for the means, which cost less. Their grid is checked to this share of sigma.
_FEW_MEAN_COMPONENTS, _MEAN_ERROR = 30, 1e-4
# Up to here, that error would not be far below the statistical one.
_MAX_ROWS_FOR_EXACT_MEANS = 200_000


class PosteriorRule(Rule, Protocol):
    """A rule that has a posterior."""

    @property
    def n_components(self) -> int:
        """About how many components each row's posterior has."""

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        """The posterior of rows with positive sigma, which may be infinite.

        `for_signs` says that probabilities or draws will be taken from it, not a spread.
        """


def posterior_in_user_units(rule: RescaledRule, rows: Rows, for_signs: bool) -> RowMixtures:
    standard = cast(PosteriorRule, rule.standard).posterior(rule.units.standardize(rows), for_signs)
    return standard.affine(rule.units.origin, rule.units.scale)


def count_components(rule: RescaledRule) -> int:
    return cast(PosteriorRule, rule.standard).n_components


def has_posterior(estimator: Any) -> bool:
    return getattr(estimator, "_has_posterior", False)


class PosteriorShrinker(BaseShrinker):
    """A shrinker whose rule is a :class:`PosteriorRule`."""

    _summary_grid: SummaryGrid | None = None

    @property
    def _has_posterior(self) -> bool:
        return True

    @property
    def _sorts_rows(self) -> bool:
        return draws_own_folds(self)

    def _fit_checked(self, rows: Rows, usable: Mask) -> None:
        super()._fit_checked(rows, usable)
        self._summary_grid = SummaryGrid.of(rows)

    @property
    def _n_prior_components(self) -> int:
        return len(self.prior_.weights) if hasattr(self, "prior_") else 1

    def _predict_means(self, rows: Rows) -> Array:
        exact, grid = super()._predict_means, self._summary_grid
        is_costly = self._n_prior_components > _FEW_MEAN_COMPONENTS
        if not (grid and is_costly and grid.n_training_rows > _MAX_ROWS_FOR_EXACT_MEANS):
            return exact(rows)

        def at_nodes(nodes: Rows) -> tuple[Array, Array]:
            return exact(nodes)[:, np.newaxis], _MEAN_ERROR * nodes.sigma[:, np.newaxis]

        means = grid.interpolate(at_nodes, rows, 1)[:, 0]
        rest = np.isnan(means)
        means[rest] = exact(rows[rest])
        return means

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Array: ...

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...

    @overload
    def predict(self, X: ArrayLike, return_std: bool) -> Array | tuple[Array, Array]: ...

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the posterior means under the fitted prior.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        return_std : bool, default=False
            Also return the posterior standard deviations, which allow for the prior having been
            estimated unless the class says otherwise.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            `x` where sigma is zero, the fitted centre where it is infinite, and NaN for other
            rows with NaN.
        std : ndarray of shape (n_samples,)
            Only if `return_std` is True.
        """
        check_flag("return_std", return_std)
        if not return_std:
            return super().predict(X)
        if not self._has_posterior:
            raise ValueError("return_std=True needs a posterior from every inner estimator.")
        return super().predict(X), self._summarize(
            X, lambda p: np.sqrt(p.variance()), smooth=smooth_std()
        )

    @available_if(has_posterior)
    def predict_interval(self, X: ArrayLike, coverage: float = 0.9) -> Array:
        """Return equal-tailed posterior intervals.

        They cover the true means at the stated rate on average over rows, not for each given
        mean. They allow for the prior having been estimated, unless the class says otherwise.
        :meth:`predict` uses the one best prior, so its estimate may lie off centre or, rarely,
        outside.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        coverage : float, default=0.9
            The posterior probability inside each interval.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper ends.
        """
        check_number("coverage", coverage, above=0, below=1)
        return self._summarize(
            X, lambda p: p.interval(coverage), 2, smooth=smooth_interval(coverage)
        )

    @available_if(has_posterior)
    def predict_lfsr(self, X: ArrayLike) -> Array:
        """Return local false sign rates: the lesser of ``P(mu <= 0)`` and ``P(mu >= 0)``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The posterior probability that the more likely sign is wrong. A mean of exactly
            zero counts as wrong.
        """
        smooth = smooth_probability(lambda p: p.cdf(0.0), lambda p: p.affine(0.0, -1.0).cdf(0.0))
        return self._summarize(X, lambda p: p.false_sign_rate(), for_signs=True, smooth=smooth)

    @available_if(has_posterior)
    def predict_exceedance(self, X: ArrayLike, threshold: float = 0.0) -> Array:
        """Return the probability that each true value is above `threshold`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        threshold : float, default=0.0
            In the units of `x`. A true value that equals it is not above it.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_number("threshold", threshold)
        return self._probability(X, lambda p: p.exceedance(threshold))

    @available_if(has_posterior)
    def sample_posterior(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw the true means from their posteriors.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The same columns as in :meth:`fit`.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=0
            The seed. Calls with the same seed use the same random numbers, so give each part of
            a table its own, or pass one ``RandomState`` to all.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        check_number("n_samples", n_samples, at_least=1, integer=True)
        random = check_random_state(random_state)
        # One stream of random numbers is reproducible only if the blocks run in order.
        return self._summarize(
            X, lambda p: p.sample(n_samples, random), n_samples, for_signs=True, parallel=False
        )

    def _shortfall(self, X: ArrayLike, threshold: float) -> Array:
        """The probability of less than `threshold`, which an atom there has no part in."""
        return self._probability(X, lambda p: p.shortfall(threshold))

    def _probability(self, X: ArrayLike, summary: Callable[[Posterior], Array]) -> Array:
        return self._summarize(X, summary, for_signs=True, smooth=smooth_probability(summary))

    def _posterior(self, rows: Rows, for_signs: bool) -> Posterior:
        posterior = posterior_in_user_units(self.rule_, rows, for_signs)
        return posterior.with_exact_zeros() if for_signs else posterior

    def _summarize(
        self,
        X: ArrayLike,
        summary: Callable[[Posterior], Array],
        *shape: int,
        for_signs: bool = False,
        parallel: bool = True,
        smooth: Smooth | None = None,
    ) -> Array:
        rows, grid = self._read(X), self._summary_grid
        if not smooth or not grid or count_components(self.rule_) <= _FEW_COMPONENTS:
            return self._summarize_exactly(rows, summary, shape, for_signs, parallel)

        def at_nodes(nodes: Rows) -> tuple[Array, Array]:
            size = smooth.n_values
            table = self._summarize_exactly(nodes, smooth.values, (2 * size,), for_signs)
            return table[:, :size], table[:, size:]

        table = grid.interpolate(at_nodes, rows, smooth.n_values)
        result, rest = smooth.restore(table), np.isnan(table[:, 0])
        result[rest] = self._summarize_exactly(rows[rest], summary, shape, for_signs)
        return result

    def _summarize_exactly(
        self,
        rows: Rows,
        summary: Callable[[Any], Array],
        shape: tuple[int, ...],
        for_signs: bool,
        parallel: bool = True,
    ) -> Array:
        def summarize_block(rows: Rows) -> Array:
            result = np.full((len(rows), *shape), np.nan)
            if (exact := is_exact(rows)).any():
                result[exact] = summary(RowMixtures.normal(rows.x[exact], rows.sigma[exact]))
            if (uncertain := is_noisy(rows) | is_blank(rows)).any():
                rows = select(rows, uncertain)
                blocks = matrix_slices(len(rows), count_components(self.rule_))
                posteriors = (self._posterior(rows[block], for_signs) for block in blocks)
                result[uncertain] = np.concatenate([summary(part) for part in posteriors])
            return result

        return self._map_blocks(summarize_block, rows, *shape, parallel=parallel)
