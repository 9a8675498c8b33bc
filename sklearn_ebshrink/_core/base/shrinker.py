"""The base class for normal means: public methods, special rows and the change of units."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ..bayes.own_priors import OwnPriors
from ..bayes.rule import MAX_EVIDENCE_ROWS, BayesRule
from ..data.ordering import in_standard_order, without_copies
from ..data.rows import Rows, Units, UserUnits, is_blank, is_complete, is_exact, is_noisy, select
from ..data.sampling import spaced_sample
from ..data.table import (
    NORMAL_LAYOUT,
    InputTable,
    leading_columns,
    normal_rows,
    read_table,
    warn_of_ignored_columns,
)
from ..data.ties import Codes, Lattice
from ..findings import Finding
from ..likelihoods.base import NORMAL, Likelihood, Normal, Training, check_likelihood
from ..noise.check import check_noise
from ..posteriors.methods import DeferredPosterior
from ..posteriors.part import MEAN_ERROR, ExactRule, Part
from ..posteriors.posterior import Posterior
from ..posteriors.summary_grid import SummaryGrid
from ..tuning.search import SearchMixin, draws_own_folds
from ..utils.arrays import Array, Mask, slices
from ..utils.docs import with_shared_docs
from ..utils.parallel import jobs_for_blocks, map_blocks, own_threads
from .estimator import ColumnEstimator, mean_over_scored_rows
from .rule import Loss, RescaledRule, Rule, log_losses, stein_losses

# Enough rows for a median that lies far closer to the centre than any one row.
_UNITS_ROWS = 100_000
# Means alone take about this many times less than all summaries do.
_MEANS_SPEEDUP = 2


@with_shared_docs()
class BaseShrinker(ColumnEstimator):
    """Base class of the estimators for ``x ~ N(mu, sigma**2)`` with known ``sigma``.

    A subclass implements ``_fit_rule``, which gets a :class:`Training` and returns a
    :class:`Rule`. It may also set ``_uses_covariates``, and override ``_origin`` if it shrinks
    toward a fixed point.

    Attributes
    ----------
    %(shrinker_attributes)s

    See Also
    --------
    JamesStein : A whole method in one short ``_fit_rule``.
    AutoShrinker : Takes any subclass as a candidate.
    """

    rule_: RescaledRule[Any]
    _lattice: Lattice
    _likelihood: Likelihood = NORMAL
    _layout = NORMAL_LAYOUT
    # Whether the rule always lets the mean depend on sigma, even where `Training` says not to.
    _mean_follows_sigma = False
    # The width of the table of the ensemble that fitted this estimator on fewer columns.
    _n_features_of_ensemble: int | None = None
    _placeholders: Codes = Codes()

    @abstractmethod
    def _fit_rule(self, data: Training) -> Rule:
        """Check the parameters, set the fitted attributes and return the rule."""

    @property
    def _uses_covariates(self) -> bool:
        return False

    @property
    def _first_covariate(self) -> int:
        return 2

    @property
    def _sorts_rows(self) -> bool:
        """Whether the fit draws folds or samples, and no splitter of the user's counts the rows."""
        return isinstance(self, SearchMixin) and draws_own_folds(self)

    def _origin(self) -> float | None:
        """The value of `x` that the method treats specially, if there is one."""
        return None

    def _units(self, rows: Rows) -> Units:
        return Units.of(spaced_sample(rows, _UNITS_ROWS), self._origin())

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Learn the shrinkage rule.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Column 0 is the estimate `x`, of either sign, and column 1 its standard error
            `sigma`. Unless the class says otherwise, any further columns are covariates, and
            rows with NaN, or with zero or infinite sigma, are left out.
        y : None
            Ignored.

        Returns
        -------
        self

        Warns
        -----
        NoiseModelWarning
            If sigma or a covariate shares the random error of `x`, or the rows look selected.
        """
        with self._fitting():
            self.__dict__.pop("_n_features_of_ensemble", None)
            table = read_table(self, X, reset=True, layout=self._layout)
            self._placeholders = self._find_placeholders(table)
            rows = self._training_rows(table)
            if not self._uses_covariates:
                warn_of_ignored_columns(table, self._first_covariate)
            usable = np.concatenate([is_noisy(rows[block]) for block in slices(len(rows))])
            self._require_enough_rows(table, rows, usable)
            rows = select(rows, usable)
            if self._sorts_rows:
                rows = in_standard_order(rows)
            else:
                # A rule may keep its rows, and the user may edit X. Standardising copies the rest.
                rows = replace(rows, covariates=rows.covariates.copy())
            self._fit_checked(rows, usable)
        return self

    def _require_enough_rows(self, table: InputTable, rows: Rows, usable: Mask) -> None:
        n_used_columns = self._first_covariate + rows.covariates.shape[1]
        table.require_enough_rows(usable, n_used_columns, "a finite, positive sigma")

    def _fit_checked(self, rows: Rows, usable: Mask) -> None:
        """Fit, and warn of what the table holds."""
        self._fit_usable(Training(rows, UserUnits(), usable))
        findings = self._noise_findings(rows)
        if self.collapsed_ and all(finding.kind != "all_sigmas" for finding in findings):
            findings = [*findings, Finding("no_signal", ())]
        for finding in findings:
            finding.warn(type(self).__name__, self._column_names)

    def _noise_findings(self, rows: Rows) -> Sequence[Finding]:
        """What is wrong with the noise model, asked after the fit."""
        return check_noise(rows, self._column_names, self._first_covariate)

    @property
    def _predicts_posterior_mean(self) -> bool:
        """Whether the estimate is the mean of a posterior that averages over priors."""
        return False

    @property
    def _column_names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _take_columns_of(self, ensemble: BaseShrinker) -> None:
        """Accept from now on the table that an ensemble around it was fitted on, names and all."""
        self._placeholders = ensemble._placeholders
        if hasattr(ensemble, "feature_names_in_"):
            self.feature_names_in_: np.ndarray = ensemble.feature_names_in_[: self.n_features_in_]
        if self.n_features_in_ < ensemble.n_features_in_:
            self._n_features_of_ensemble = ensemble.n_features_in_

    def _find_placeholders(self, table: InputTable) -> Codes:
        return Codes.of(*table.values[:, :2].T)

    def _normal_rows(self, table: InputTable) -> Rows:
        rows = normal_rows(
            table, use_covariates=self._uses_covariates, first_covariate=self._first_covariate
        )
        return self._placeholders.decode(rows)

    def _rows(self, table: InputTable) -> Rows:
        return self._normal_rows(table)

    def _training_rows(self, table: InputTable) -> Rows:
        return self._rows(table)

    def _fit_usable(self, data: Training) -> Self:
        """`data` is in the user's units."""
        rows = data.rows
        if not isinstance(self._likelihood, Normal):
            check_likelihood(self._likelihood, spaced_sample(rows))
            data = replace(data, likelihood=self._likelihood)
        if isinstance(self, SearchMixin) and isinstance(self.cv, Integral):
            rows = without_copies(rows)
        units, self._lattice, self.collapsed_ = self._units(rows), Lattice.of(rows), False
        standard = replace(data, rows=units.standardize(rows), units=units)
        self.rule_ = RescaledRule(self._fit_rule(standard), units)
        return self

    def predict(self, X: ArrayLike) -> Array:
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
        return self._predict_means(self._read(X))

    def _predict_means(self, rows: Rows) -> Array:
        return self._map_blocks(self._means, rows)

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean squared error, as estimated by SURE with the absolute slope.

        For a rule that never falls as `x` rises, that is SURE, which is unbiased on rows that
        :meth:`fit` has not seen. For any other it is an upper bound, so a search cannot win by a
        wild rule. :func:`metrics.sure_scorer` is plain SURE. On the training rows both are
        optimistic, because the rule has adapted to their noise. If the training `x` were
        rounded or came from counts, both are approximate.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`. Rows with NaN or infinite sigma are left out.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in the mean.

        Returns
        -------
        float
            Higher is better.
        """
        return -mean_over_scored_rows(self._losses(X, self._scores_upper_bound), sample_weight)

    def _losses(self, X: ArrayLike, upper_bound: bool = False) -> Array:
        """Return each row's loss. `upper_bound` is that of :func:`stein_risk`."""
        return self._map_blocks(partial(self._risks, self._loss(upper_bound)), self._read(X))

    def _raw(self, X: ArrayLike) -> tuple[Array, Array]:
        """The unshrunk estimates and their standard errors."""
        rows = self._read(X)
        return rows.x, rows.sigma

    def _read(self, X: ArrayLike) -> Rows:
        check_is_fitted(self, "rule_")
        if self._n_features_of_ensemble is not None:
            X = leading_columns(X, self.n_features_in_, of=self._n_features_of_ensemble)
        return self._rows(read_table(self, X, reset=False, layout=self._layout))

    def _map_blocks(self, function: Callable[[Rows], Array], rows: Rows, *shape: int) -> Array:
        return map_blocks(function, rows, shape, jobs_for_blocks(self))

    def _means(self, rows: Rows) -> Array:
        means = np.where(is_complete(rows), rows.x, np.nan)
        if (noisy := is_noisy(rows)).any():
            means[noisy] += self.rule_.shift(select(rows, noisy))[0]
        if (blank := is_blank(rows)).any():
            means[blank] = self.rule_.center(rows.covariates[blank])
        return means

    def _risks(self, loss: Loss, rows: Rows) -> Array:
        risks = np.where(is_exact(rows), 0.0, np.nan)
        if (noisy := is_noisy(rows)).any():
            risks[noisy] = loss(self.rule_, select(rows, noisy)).values
        return risks

    def _loss(self, upper_bound: bool) -> Loss:
        if not isinstance(self._likelihood, Normal):
            return log_losses
        return partial(stein_losses, self._lattice, upper_bound=upper_bound)


class PosteriorShrinker(DeferredPosterior, BaseShrinker):
    """A shrinker whose rule has a `distribution`, or which defers to another rule that has."""

    _grid: SummaryGrid | None = None
    _bayes_rule: BayesRule | OwnPriors | Callable[[], Any] | None  # in standard units

    @property
    def _sorts_rows(self) -> bool:
        return draws_own_folds(self)

    def _fit_checked(self, rows: Rows, usable: Mask) -> None:
        self._bayes_rule = None
        super()._fit_checked(rows, usable)
        self._grid = SummaryGrid.of(rows)

    def _defer_posterior(self, data: Training, fit: Callable[[Training], Any]) -> None:
        rows = spaced_sample(data.rows, MAX_EVIDENCE_ROWS)
        self._bayes_rule = partial(
            fit, replace(data, rows=rows, usable=np.empty(0, bool), shared={})
        )

    @property
    def _posterior_rule(self) -> RescaledRule[Any]:
        return replace(self.rule_, standard=self._fitted_bayes_rule() or self.rule_.standard)

    def _estimates(self, X: Any) -> Array:
        return self._predict_means(self._read(X))

    def _predict_means(self, rows: Rows) -> Array:
        if self._former:
            return self._former.means(self, rows)
        if self._predicts_posterior_mean:
            return self._posterior_of(rows).mean()
        exact = super()._predict_means
        if self._grid is None or not self._grid.pays(self.rule_.n_components // _MEANS_SPEEDUP):
            return exact(rows)

        def means(part: Rows) -> Array:
            return exact(part)[:, np.newaxis]

        with own_threads(jobs_for_blocks(self)):
            return self._grid.interpolate(
                means, lambda nodes: (means(nodes), MEAN_ERROR * nodes.sigma[:, None]), rows, 1
            )[:, 0]

    def _posterior(self, X: Any) -> Posterior:
        rows = self._read(X)
        return self._posterior_of(rows[np.arange(len(rows))])  # a copy, since the user may edit X

    def _posterior_of(self, rows: Rows) -> Posterior:
        with own_threads(n_jobs := jobs_for_blocks(self)):
            uncertain = self._former.part(self, rows) if self._former else self._part(rows)
        choice = np.select([is_exact(rows), is_noisy(rows) | is_blank(rows)], [0, 1], -1)
        return Posterior([Part(ExactRule(), rows), replace(uncertain, n_jobs=n_jobs)], choice)

    def _part(self, rows: Rows) -> Part:
        return Part(self._posterior_rule, rows, self._grid)
