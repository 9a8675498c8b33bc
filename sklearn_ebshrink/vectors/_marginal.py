"""Each row's marginal distribution under one normal component: its covariance plus the noise's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.utils.arrays import Array
from ._rows import VectorRows

# Up to this size, eliminating in all matrices at once beats a call of LAPACK for each.
_MAX_ELIMINATED_ENTRIES = 14
_LOG_TWO_PI = np.log(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Marginal:
    """`precision` is zero in the lines and columns of missing entries.

    It has shape ``(n_entries, n_entries, n_rows)``, or ``(n_entries, n_rows)`` if it is diagonal.
    """

    precision: Array
    log_height: Array  # the log density at the mean

    @staticmethod
    def of(covariance: Array, rows: VectorRows) -> Marginal:
        seen, noise, size = rows.seen, rows.noise, len(covariance)
        # A missing entry gets a variance of one and no covariance, so it changes nothing else.
        own = np.where(seen, np.diag(covariance)[:, np.newaxis] + noise**2, 1.0)
        if rows.correlation is None and np.count_nonzero(covariance) <= np.count_nonzero(
            np.diag(covariance)
        ):
            precision: Array = seen / own
            log_determinant = np.log(own).sum(axis=0)
        else:
            total = covariance[..., np.newaxis] * (seen[:, np.newaxis] & seen)
            if rows.correlation is not None:
                total += rows.correlation[..., np.newaxis] * noise[:, np.newaxis] * noise
            total[range(size), range(size)] = own
            precision, log_determinant = _invert(total)
            precision[range(size), range(size)] *= seen
        return Marginal(precision, -0.5 * (log_determinant + _LOG_TWO_PI * seen.sum(axis=0)))

    @property
    def diagonal(self) -> Array:
        return self.precision if self.precision.ndim == 2 else np.einsum("iin->in", self.precision)

    def solve(self, residuals: Array) -> Array:
        if self.precision.ndim == 2:
            return self.precision * residuals
        return np.einsum("ijn,jn->in", self.precision, residuals)

    def log_density(self, residuals: Array, solved: Array) -> Array:
        return self.log_height - 0.5 * np.einsum("in,in->n", residuals, solved)

    def total(self, weights: Array) -> Array:
        """The weighted sum of the precisions."""
        summed = self.precision @ weights
        return np.diag(summed) if summed.ndim == 1 else summed

    def sandwich(self, outer: Array, scale: Array | None = None) -> Array:
        """The diagonal of ``outer @ precision @ outer``, with `scale` on both its sides."""
        if self.precision.ndim == 2:
            return outer**2 @ (self.precision if scale is None else self.precision * scale**2)
        inner = self.precision if scale is None else self.precision * scale * scale[:, np.newaxis]
        return np.einsum("ijn,ij->in", np.tensordot(outer, inner, 1), outer)


def _invert(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of positive definite matrices along the last axis."""
    size = len(matrices)
    if size > _MAX_ELIMINATED_ENTRIES:
        stacked = np.moveaxis(matrices, -1, 0)
        return np.ascontiguousarray(np.moveaxis(np.linalg.inv(stacked), 0, -1)), np.linalg.slogdet(
            stacked
        )[1]
    log_determinant = np.zeros(matrices.shape[-1])
    # Gauss and Jordan's elimination, in place. Such matrices need no pivoting.
    for k in range(size):
        pivot, column = matrices[k, k].copy(), matrices[:, k].copy()
        log_determinant += np.log(pivot)
        matrices[:, k], matrices[k, k] = 0, 1
        matrices[k] /= pivot
        for i in range(size):
            if i != k:
                matrices[i] -= column[i] * matrices[k]
    return matrices, log_determinant
