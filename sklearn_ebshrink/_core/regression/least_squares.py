"""Weighted least squares on covariates, with weights that depend on sigma alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._stored import Stored
from ..data.levels import MAX_UNGROUPED_ROWS, rows_by_level
from ..data.rows import Rows
from ..data.units import Units
from ..utils.arrays import Array
from ..utils.blocks import slices

# A column that varies by less than this share of its mean is constant, but for rounding.
_CONSTANT_RANGE = 1e-14
# A combination of standardised columns with less variance than this is collinear.
_COLLINEAR_VARIANCE = 1e-11
# In a large table, sigmas that are this close in log scale share a weight.
_LEVEL_STEP = 0.02
# With more columns than this, normal equations are used while they keep ten digits.
_FEW_COLUMNS, _MAX_GRAM_CONDITION = 4, 1e6


@dataclass(frozen=True, eq=False)
class Plane(Stored):
    """A linear function of the covariates, held about their mean for accuracy."""

    value_at_anchor: float
    anchor: Array
    coef: Array

    @staticmethod
    def flat(value: float, n_covariates: int = 0) -> Plane:
        return Plane(value, np.zeros(n_covariates), np.zeros(n_covariates))

    def __call__(self, covariates: Array) -> Array:
        if len(self.coef) == 0:
            return np.full(len(covariates), self.value_at_anchor)
        return self.value_at_anchor + (covariates - self.anchor) @ self.coef

    def __add__(self, other: Plane) -> Plane:
        value = self.value_at_anchor + other(self.anchor[np.newaxis])[0]
        return Plane(float(value), self.anchor, self.coef + other.coef)

    def anchored_at(self, anchor: Array) -> Plane:
        return Plane(float(self(anchor[np.newaxis])[0]), anchor, self.coef)

    def residuals(self, rows: Rows) -> Rows:
        x = np.empty(len(rows))
        for block in slices(len(rows)):
            x[block] = rows.x[block] - self(rows.covariates[block])
        return replace(rows, x=x).without_covariates()

    def in_units(self, units: Units) -> tuple[float, Array]:
        """The intercept and coefficients that the user would write."""
        intercept = self.value_at_anchor - self.anchor @ self.coef
        return float(units.restore(intercept)), units.scale * self.coef


@dataclass(frozen=True, eq=False)
class Basis(Stored):
    """An intercept and uncorrelated combinations of the covariates, with collinear ones dropped."""

    anchor: Array
    rotation: Array

    @staticmethod
    def of(covariates: Array) -> Basis:
        if covariates.shape[1] == 0:
            return Basis(np.zeros(0), np.zeros((0, 0)))
        anchor = covariates.mean(axis=0)
        centered = (covariates[block] - anchor for block in slices(len(covariates)))
        covariance = np.sum([part.T @ part for part in centered], axis=0) / len(covariates)
        sd = np.sqrt(np.diag(covariance))
        varies = (np.ptp(covariates, axis=0) > _CONSTANT_RANGE * np.abs(anchor)) & (sd > 0)
        inverse_sd = np.divide(1, sd, out=np.zeros(len(sd)), where=varies)
        variances, directions = np.linalg.eigh(covariance * np.outer(inverse_sd, inverse_sd))
        kept = variances > _COLLINEAR_VARIANCE
        return Basis(anchor, inverse_sd[:, None] * directions[:, kept] / np.sqrt(variances[kept]))

    @property
    def size(self) -> int:
        return 1 + self.rotation.shape[1]

    def __call__(self, covariates: Array) -> Array:
        design = np.ones((len(covariates), self.size))
        design[:, 1:] = (covariates - self.anchor) @ self.rotation
        return design

    def slope_covariance(self, covariance: Array) -> Array:
        """From that of the coefficients in this basis, to that of the covariates' own."""
        return self.rotation @ covariance[1:, 1:] @ self.rotation.T

    def plane(self, coef: Array) -> Plane:
        return Plane(float(coef[0]), self.anchor, self.rotation @ coef[1:])


@dataclass(frozen=True, eq=False)
class WeightedFit:
    coef: Array
    residuals: Array
    leverage: Array
    covariance: Array  # the inverse of the weighted Gram matrix
    log_determinant: float  # of the weighted Gram matrix


@dataclass(frozen=True, eq=False)
class RegressionData:
    """What least squares needs of the rows.

    In a large table, the rows of each 2% level of sigma are replaced by a few that have the same
    sums of squares and products. `count` says how many rows each of them stands for.
    """

    design: Array
    x: Array
    variance: Array
    count: Array

    @staticmethod
    def of(rows: Rows, basis: Basis | None) -> RegressionData:
        """Without a `basis`, the regression is fixed at zero."""

        def design(part: Rows) -> Array:
            return np.empty((len(part), 0)) if basis is None else basis(part.covariates)

        if len(rows) <= MAX_UNGROUPED_ROWS:
            return RegressionData(design(rows), rows.x, rows.sigma**2, np.ones(len(rows)))
        parts = []
        for level in rows_by_level(rows.sigma, _LEVEL_STEP):
            part = rows[level]
            # The triangular factor has the same sums of squares and products as the rows.
            root = np.linalg.qr(np.column_stack([design(part), part.x]), mode="r")
            shared = np.array([part.sigma @ part.sigma / len(part), len(part) / len(root)])
            parts.append(np.hstack([root, np.tile(shared, (len(root), 1))]))
        table = np.vstack(parts)
        return RegressionData(table[:, :-3], *table[:, -3:].T)

    @property
    def degrees_of_freedom(self) -> int:
        return max(round(self.count.sum()) - self.design.shape[1], 1)

    def fit(self, weights: Array) -> WeightedFit:
        root = np.sqrt(weights)
        left, singular, right = _decompose(root[:, None] * self.design)
        inverse_root = right.T / singular
        coef = inverse_root @ ((root * self.x) @ left)
        return WeightedFit(
            coef,
            self.x - self.design @ coef,
            np.einsum("ij,ij->i", left, left),
            inverse_root @ inverse_root.T,
            2 * np.log(singular).sum(),
        )


def _decompose(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, with its values in either order."""
    if matrix.shape[1] > _FEW_COLUMNS:
        squares, vectors = np.linalg.eigh(matrix.T @ matrix)
        # Normal equations are far faster but lose half the digits, and weights can span 60 orders.
        if squares[0] * _MAX_GRAM_CONDITION > squares[-1]:
            singular = np.sqrt(squares)
            return matrix @ (vectors / singular), singular, vectors.T
    return np.linalg.svd(matrix, full_matrices=False)
