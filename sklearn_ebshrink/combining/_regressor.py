"""Shrinkage toward the predictions of any regressor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.utils import check_random_state

from .._core.base.posterior import (
    PosteriorShrinker,
    count_components,
    has_posterior,
    posterior_in_user_units,
)
from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_sample
from .._core.data.units import Training, Units, UserUnits
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.check import check_residuals
from .._core.noise.findings import Finding
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import map_blocks, run_tasks
from .._core.utils.parameters import check_number, check_parallel
from .._stored import Stored
from ._auto import AutoShrinker
from ._hashing import HashedFolds
from ._inner import check_shrinker, fit_copy
from ._weighting import fit_weighted


@dataclass(frozen=True, eq=False)
class CrossFit(Stored):
    """One regressor for each fold, fitted on the other folds."""

    folds: HashedFolds
    regressors: tuple[Any, ...]

    def __call__(self, rows: Rows) -> Array:
        result = np.empty(len(rows))
        blank = rows.sigma == np.inf
        folds = np.where(blank, -1, self.folds(rows))
        for fold, regressor in enumerate(self.regressors):
            if (members := folds == fold).any():
                result[members] = np.ravel(regressor.predict(rows.covariates[members]))
        if blank.any():
            result[blank] = self.average(rows.covariates[blank])
        return result

    def average(self, covariates: Array) -> Array:
        """For rows without information, which no regressor has seen."""
        return np.mean([np.ravel(each.predict(covariates)) for each in self.regressors], axis=0)


@dataclass(frozen=True, eq=False)
class ResidualRule(Stored):
    prediction: CrossFit
    residual_rule: RescaledRule

    @property
    def n_components(self) -> int:
        return count_components(self.residual_rule)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        return self.residual_rule.shift(rows.residuals(self.prediction(rows)))

    def center(self, covariates: Array) -> Array:
        return self.prediction.average(covariates) + self.residual_rule.center(covariates[:, :0])

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        prediction = self.prediction(rows)
        residuals = _residuals(rows, prediction)
        return posterior_in_user_units(self.residual_rule, residuals, for_signs).affine(
            prediction, 1.0
        )


@with_shared_docs()
class RegressorShrinker(PosteriorShrinker):
    """Predict each mean from the covariates with a regressor, and shrink the residuals.

    A hash of its values sends each row to a fold, in `fit` and ever after, and its prediction
    comes from a regressor that was fitted on the other folds. So results follow a change of units
    only approximately. It has the posterior methods if `shrinker` does.

    Parameters
    ----------
    regressor : scikit-learn regressor, default=None
        Fitted to `x` on the covariates, with less weight on noisy rows. In a pipeline, the
        weights go to the last step. If it takes no ``sample_weight``, :meth:`fit` gives an
        ``IgnoredWeightsWarning``. The default is ``HistGradientBoostingRegressor``. Without
        covariates, a mean takes its place.
    shrinker : shrinker, default=None
        Fitted to the residuals and sigma. The default is :class:`AutoShrinker`.
    cv : int, default=5
        The number of folds.
    n_jobs : int, default=None
        Folds, and blocks of rows, to work on at once. Results do not depend on it.
    verbose : int, default=0
        If positive, report progress.
    random_state : int, RandomState or None, default=0
        Seeds the hash and the default regressor.

    Attributes
    ----------
    regressors_ : list of regressors
        One for each fold.
    shrinker_ : shrinker
        The fitted shrinker of the residuals.
    %(shrinker_attributes)s

    See Also
    --------
    AutoShrinker : Additive curves in the covariates, with no regressor to choose.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_ebshrink import FayHerriot, RegressorShrinker, datasets
    >>> X, mu, _ = datasets.make_tan(random_state=0)
    >>> shrunk = RegressorShrinker(LinearRegression(), FayHerriot()).fit(X).predict(X)
    >>> bool(((shrunk - mu) ** 2).mean() < ((X[:, 0] - mu) ** 2).mean() / 5)
    True
    """

    def __init__(
        self,
        regressor: Any = None,
        shrinker: BaseShrinker | None = None,
        *,
        cv: int = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.regressor = regressor
        self.shrinker = shrinker
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @property
    def _uses_covariates(self) -> bool:
        return True

    @property
    def _has_posterior(self) -> bool:
        return self.shrinker is None or has_posterior(self.shrinker)

    @property
    def _sorts_rows(self) -> bool:
        # A given regressor may have unshuffled folds of its own, which sorted rows would spoil.
        return self.regressor is None and super()._sorts_rows

    def _units(self, rows: Rows) -> Units:
        return UserUnits()  # the inner estimators' parameters are in the user's units

    def _fit_rule(self, data: Training) -> ResidualRule:
        check_number("cv", self.cv, at_least=2, integer=True)
        check_parallel(self.n_jobs, self.verbose)
        shrinker = AutoShrinker() if self.shrinker is None else self.shrinker
        check_shrinker("shrinker", shrinker)
        rows, seed = (
            data.rows,
            int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max)),
        )
        regressor, folds = self._checked_regressor(seed), HashedFolds.of(rows, self.cv, seed)
        if len(folds) == 1:  # all rows are the same, so no model could avoid seeing one
            self.regressors_ = [DummyRegressor(strategy="constant", constant=0).fit([[0]], [0])]
        else:
            regressor = regressor if rows.covariates.shape[1] else DummyRegressor()
            labels = folds(rows)
            tasks = ((regressor, rows[labels != fold]) for fold in range(len(folds)))
            self.regressors_ = run_tasks(fit_weighted, tasks, self.n_jobs, verbose=self.verbose)
        prediction = CrossFit(folds, tuple(self.regressors_))
        residuals = _residuals(rows, map_blocks(prediction, rows))
        if shrinker._sorts_rows:
            residuals = in_standard_order(residuals)
        self.shrinker_ = fit_copy(shrinker, residuals, data.dependence)
        self.collapsed_ = self.shrinker_.collapsed_
        return ResidualRule(prediction, self.shrinker_.rule_)

    def _noise_findings(self, rows: Rows) -> list[Finding]:
        sample, prediction = spaced_sample(rows), cast(ResidualRule, self.rule_.standard).prediction
        return super()._noise_findings(rows) or check_residuals(
            sample.residuals(prediction(sample))
        )

    def _checked_regressor(self, seed: int) -> Any:
        if self.regressor is None:
            return HistGradientBoostingRegressor(random_state=seed)
        # A stack shows `predict` only once it is fitted.
        predicts = hasattr(self.regressor, "predict") or isinstance(
            self.regressor, StackingRegressor
        )
        if not (hasattr(self.regressor, "fit") and predicts):
            raise ValueError(
                f"regressor must have fit and predict methods; got {self.regressor!r}."
            )
        return self.regressor


def _residuals(rows: Rows, prediction: Array) -> Rows:
    offset = prediction if rows.offset is None else rows.offset + prediction
    return replace(rows.residuals(prediction), offset=offset)
