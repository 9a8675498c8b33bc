"""Tan's minimax rules, and the estimator that takes their prior as given."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker
from .._core.data.rows import Rows
from .._core.data.table import NORMAL_LAYOUT, InputTable
from .._core.likelihoods.base import Training
from .._core.regression.least_squares import Plane
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import check_number, check_option
from .._stored import Stored
from ._steps import SigmaGroups

# Break points closer than this share are the same, but for rounding.
_SAME_BREAK = 1e-12
# Relative to the noise: far below any real residual, and far above underflow.
_SQUARES_FLOOR = 1e-30


@dataclass(frozen=True)
class Direction(Stored):
    """How much each variance ``d`` is shrunk, in proportion: ``min(d / (d + gamma), cap / d)``.

    Without `gamma`, only the second term applies, which is Berger's direction.
    """

    gamma: float | None
    cap: float

    @staticmethod
    def best_for(groups: SigmaGroups, gamma: float) -> Direction:
        """The minimax direction with the least bound on the Bayes risk: Tan's (2.5) and (2.6)."""
        count, variance = groups.count[::-1], groups.variance[::-1]
        return Direction(gamma, _best_cap(count, variance**2 / (variance + gamma)))

    def __call__(self, variance: Array) -> Array:
        if self.gamma is None:
            return self.cap / variance
        return np.minimum(variance / (variance + self.gamma), self.cap / variance)


@dataclass(frozen=True, eq=False)
class MinimaxRule(Stored):
    """Each row keeps ``max(1 - strength * direction, 0)`` of its residual from a plane."""

    plane: Plane
    direction: Direction
    strength: float

    def kept(self, variance: Array) -> Array:
        return np.maximum(1 - self.strength * self.direction(variance), 0)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        slope = self.kept(rows.sigma**2) - 1
        return slope * (rows.x - self.plane(rows.covariates)), slope

    def center(self, covariates: Array) -> Array:
        return self.plane(covariates)


@dataclass(frozen=True, eq=False)
class OwnVarianceRule(Stored):
    """A :class:`MinimaxRule` in which each row has its own gamma, as its first covariate."""

    plane: Plane  # of the other covariates
    gamma_unit: float  # the user's variance per standard one
    cap: float
    strength: float

    @staticmethod
    def fit(rows: Rows, plane: Plane, gamma_unit: float, magnitude: float) -> OwnVarianceRule:
        """Return Tan's rule for a diagonal prior variance, from section 2 of his paper."""
        rule, variance = OwnVarianceRule(plane, gamma_unit, np.inf, 0.0), rows.sigma**2
        importance = np.sort(variance * rule.direction(rows))[::-1]
        rule = replace(rule, cap=_best_cap(np.ones(len(rows)), importance))
        squares = np.maximum(
            (rows.x - rule.center(rows.covariates)) ** 2, _SQUARES_FLOOR * variance
        )
        factor = _stein_factor(rows.weights, variance, rule.direction(rows), squares)
        return replace(rule, strength=magnitude * factor)

    def direction(self, rows: Rows) -> Array:
        variance, gamma = rows.sigma**2, rows.covariates[:, 0] / self.gamma_unit
        return np.minimum(variance / (variance + gamma), self.cap / variance)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        slope = -np.minimum(self.strength * self.direction(rows), 1)
        return slope * (rows.x - self.center(rows.covariates)), slope

    def center(self, covariates: Array) -> Array:
        return self.plane(covariates[:, 1:])


def _best_cap(count: Array, importance: Array) -> float:
    """Return the cap of a :class:`Direction`, given groups by falling ``d**2 / (d + gamma)``."""
    # The cap if the first k groups share it. The first that spares the next group holds.
    caps = (np.cumsum(count) - 2) / np.cumsum(count / importance)
    return max(float(caps[np.argmax(caps > np.append(importance[1:], -np.inf))]), 0)


def unit_strength(residuals: SigmaGroups, direction: Direction) -> float:
    """Return the strength at a magnitude of one."""
    variance = residuals.variance
    return _stein_factor(residuals.count, variance, direction(variance), _squares(residuals))


def _stein_factor(count: Array, variance: Array, direction: Array, squares: Array) -> float:
    """Return ``c / sum(a**2 * r**2)``, where ``c = sum(d * a) - 2 * max(d * a)``, or else zero."""
    reach = variance * direction
    allowed = count @ reach - 2 * reach.max()
    return float(allowed / (direction**2 @ squares)) if allowed > 0 else 0.0


def best_magnitude(residuals: SigmaGroups, direction: Direction) -> float:
    """The lambda in [0, 2] with the least SURE, which is quadratic between known break points."""
    strength = unit_strength(residuals, direction)
    if strength == 0:
        return 0.0
    residuals = residuals[np.argsort(-direction(residuals.variance), kind="stable")]
    a, squares, variance = direction(residuals.variance), _squares(residuals), residuals.variance
    b, share = strength * a, a**2 * squares / (a**2 @ squares)

    def sums_from_each(values: Array) -> Array:
        return np.append(np.cumsum(values[::-1])[::-1], 0)

    # On piece k, the first k groups are shrunk all the way.
    constant = np.append(0, np.cumsum(squares - 2 * residuals.count * variance))
    quadratic = sums_from_each(b**2 * squares)
    linear = sums_from_each(2 * variance * b * (2 * share - residuals.count))
    low, high = np.append(0, 1 / b), np.minimum(np.append(1 / b, 2), 2)
    vertex = np.divide(-linear, 2 * quadratic, out=high.copy(), where=quadratic > 0)
    magnitude = np.clip(vertex, low, high)
    risk = constant + magnitude * (linear + magnitude * quadratic)
    # Equal directions give pieces of no length, which rounding must not make real.
    return float(magnitude[np.where(high > low * (1 + _SAME_BREAK), risk, np.inf).argmin()])


def _squares(residuals: SigmaGroups) -> Array:
    """Floored, so that residuals of exactly zero need no special case."""
    return np.maximum(residuals.squares_about(0), _SQUARES_FLOOR * residuals.variance)


@with_shared_docs()
class MinimaxBayes(BaseShrinker):
    """An estimator that is near the Bayes rule if a given normal prior holds, and safe if not.

    For every setting, its risk on the training rows never exceeds that of raw `x`.

    Parameters
    ----------
    prior_mean : float, default=0.0
        The prior mean, or its intercept if `prior_coef` is given.
    prior_variance : float or "column", default=0.0
        The prior variance, in squared units of `x`. It sets how shrinkage is shared between
        precise and noisy rows; the data set the overall amount. With "column", each row has its
        own in column 2 of `X`, and any covariates come after it. It then cannot be a candidate of
        :class:`AutoShrinker`.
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

    rule_: RescaledRule[MinimaxRule | OwnVarianceRule]

    def __init__(
        self,
        prior_mean: float = 0.0,
        prior_variance: float | str = 0.0,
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
        return self.prior_coef is not None or self._has_variance_column

    @property
    def _has_variance_column(self) -> bool:
        return isinstance(self.prior_variance, str) and self.prior_variance == "column"

    @property
    def _layout(self) -> str:  # type: ignore[override]
        return NORMAL_LAYOUT + " Column 2 holds the prior variances." * self._has_variance_column

    def _rows(self, table: InputTable) -> Rows:
        if self._has_variance_column and table.values.shape[1] > 2:
            table.reject_negative(2, self._layout)
        return super()._rows(table)

    def _origin(self) -> float:
        check_number("prior_mean", self.prior_mean)
        return self.prior_mean

    def _fit_rule(self, data: Training) -> MinimaxRule | OwnVarianceRule:
        check_option("direction", self.direction, ("tan", "berger"))
        check_number("magnitude", self.magnitude, at_least=0, at_most=2)
        rows, unit = data.rows, data.units.scale**2
        coef = self._checked_coef(self._count_covariates(rows)) / data.units.scale
        if self._has_variance_column and self.direction == "tan":
            own = OwnVarianceRule.fit(rows, _through_origin(coef), unit, self.magnitude)
            self.collapsed_ = bool((own.shift(rows)[1] == -1).all())
            return own
        # Berger's direction has no use for a column of variances.
        plane = _through_origin(np.append(np.zeros(int(self._has_variance_column)), coef))
        residuals = SigmaGroups.of(plane.residuals(rows))
        if self.direction == "tan":
            direction = Direction.best_for(residuals, float(self.prior_variance) / unit)
        else:
            direction = Direction(None, 1.0)
        rule = MinimaxRule(plane, direction, self.magnitude * unit_strength(residuals, direction))
        self.collapsed_ = not rule.kept(residuals.variance).any()
        return rule

    def _count_covariates(self, rows: Rows) -> int:
        """Check `prior_variance`, and return how many columns are left for `prior_coef`."""
        if not isinstance(self.prior_variance, str):
            check_number("prior_variance", self.prior_variance, at_least=0)
            return rows.covariates.shape[1]
        if not self._has_variance_column:
            raise ValueError(
                f'prior_variance must be a number or "column"; got {self.prior_variance!r}.'
            )
        if not rows.covariates.shape[1]:
            raise ValueError('prior_variance="column" needs the prior variances in column 2 of X.')
        return rows.covariates.shape[1] - 1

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


def _through_origin(coef: Array) -> Plane:
    return Plane(0.0, np.zeros(len(coef)), coef)
