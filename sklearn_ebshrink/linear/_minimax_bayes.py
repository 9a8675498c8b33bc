"""Minimax shrinkage under a prior that the user gives."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._core.base.shrinker import BaseShrinker
from .._core.data.units import Training
from .._core.regression.least_squares import Plane
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import check_number, check_option
from ._steps import SigmaGroups
from ._tan import Direction, MinimaxRule, unit_strength


@with_shared_docs()
class MinimaxBayes(BaseShrinker):
    """An estimator that is near the Bayes rule if a given normal prior holds, and safe if not.

    For every setting, its risk on the training rows never exceeds that of raw `x`.

    Parameters
    ----------
    prior_mean : float, default=0.0
        The prior mean, or its intercept if `prior_coef` is given.
    prior_variance : float, default=0.0
        The prior variance, in squared units of `x`. It sets how shrinkage is shared between
        precise and noisy rows; the data set the overall amount.
    prior_coef : array-like of shape (n_covariates,), default=None
        Coefficients of the covariates in the prior mean. For a prior mean of each row's own,
        pass it as a covariate and use ``[1]``.
    direction : {"tan", "berger"}, default="tan"
        Tan's direction, or Berger's, which shrinks in proportion to ``1 / sigma**2`` and does
        not use `prior_variance`.
    magnitude : float, default=1.0
        Lambda, from 0 to 2.

    Attributes
    ----------
    %(shrinker_attributes)s

    See Also
    --------
    Steinized : The same rule, with the prior estimated.

    References
    ----------
    Tan (2015) and Berger (1976), as described in section 2 of Tan (2016), "Steinized empirical
    Bayes estimation for heteroscedastic data".

    Examples
    --------
    >>> from sklearn_ebshrink import MinimaxBayes
    >>> X = [[2, 1], [-2, 1], [2, 1], [2, 1]]
    >>> MinimaxBayes().fit(X).predict(X)
    array([ 1.75, -1.75,  1.75,  1.75])
    """

    def __init__(
        self,
        prior_mean: float = 0.0,
        prior_variance: float = 0.0,
        *,
        prior_coef: ArrayLike | None = None,
        direction: str = "tan",
        magnitude: float = 1.0,
    ) -> None:
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.prior_coef = prior_coef
        self.direction = direction
        self.magnitude = magnitude

    @property
    def _uses_covariates(self) -> bool:
        return self.prior_coef is not None

    def _origin(self) -> float:
        check_number("prior_mean", self.prior_mean)
        return self.prior_mean

    def _fit_rule(self, data: Training) -> MinimaxRule:
        check_number("prior_variance", self.prior_variance, at_least=0)
        check_option("direction", self.direction, ("tan", "berger"))
        check_number("magnitude", self.magnitude, at_least=0, at_most=2)
        coef = self._checked_coef(data.rows.covariates.shape[1])
        plane = Plane(0.0, np.zeros(len(coef)), coef / data.units.scale)
        residuals = SigmaGroups.of(plane.residuals(data.rows))
        if self.direction == "tan":
            direction = Direction.best_for(residuals, self.prior_variance / data.units.scale**2)
        else:
            direction = Direction(None, 1.0)
        rule = MinimaxRule(plane, direction, self.magnitude * unit_strength(residuals, direction))
        self.collapsed_ = not rule.kept(residuals.variance).any()
        return rule

    def _checked_coef(self, n_covariates: int) -> Array:
        coef = np.asarray([] if self.prior_coef is None else self.prior_coef)
        if (
            coef.shape != (n_covariates,)
            or coef.dtype.kind not in "iuf"
            or not np.isfinite(coef).all()
        ):
            raise ValueError(
                f"prior_coef must hold a finite number for each of the {n_covariates} "
                f"covariates; got {self.prior_coef!r}."
            )
        return coef.astype(float)
