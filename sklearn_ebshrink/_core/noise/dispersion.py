"""Whether `x` varies less than sigma allows.

Under the model, `x` varies by at least sigma around any function of sigma and the covariates. So
the squared standardised residuals of a regression are at least chi-squared.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr

from ..data.rows import Rows
from ..utils.arrays import Array, Indices

# Each bin of one level is split into four at the next.
_BIN_COUNTS = (1, 4, 16, 64)
_LEAST_ROWS_PER_BIN = 10
# Directions of a scaled Gram matrix with less than this are collinear.
_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Sums of squared standardised residuals, and their degrees of freedom, of several fits."""

    squares: Array
    df: Array
    n_tests: Array | int = 1  # Bonferroni's factor for each

    @property
    def ratio(self) -> float:
        """The least variance ratio among the fits."""
        return float(
            np.min(self.squares / np.maximum(self.df, 1), where=self.df > 0, initial=np.inf)
        )

    def shortfall(self, allowed: float, level: float) -> float | None:
        """The clearest variance ratio that is significantly under `allowed`, if there is one."""
        if allowed == 0:
            return None
        p_values = np.where(self.df > 0, self.n_tests * chdtr(self.df, self.squares / allowed), 1)
        clearest = p_values.argmin()
        return float(self.squares[clearest] / self.df[clearest]) if p_values.min() < level else None


def around_regression(rows: Rows, terms: Sequence[Array]) -> Dispersion:
    """Around one regression on `terms`, with an intercept."""
    return _in_bins(rows, terms, np.zeros(len(rows), dtype=np.intp))


def around_curve(rows: Rows, key: Array, terms: Sequence[Array]) -> tuple[Dispersion, Dispersion]:
    """Around a regression in each bin of `key`: over all rows for each size of bin, and by bin."""
    # Ties share a bin. Splitting them by position would read `x` from a sorted table.
    rank = np.sort(key).searchsorted(key)
    counts = [n for n in _BIN_COUNTS if n == 1 or n * _LEAST_ROWS_PER_BIN <= len(rows)]
    levels = [_in_bins(rows, terms, rank * count // len(rows)) for count in counts]
    sums = [np.array([level.squares, level.df]) for level in levels]
    squares, df = np.transpose([each.sum(axis=1) for each in sums])
    # Each size of bin gets an equal share of the chance of a false alarm.
    n_tests = np.concatenate([np.full(len(each.df), len(levels) * len(each.df)) for each in levels])
    return Dispersion(squares, df, len(levels)), Dispersion(*np.vstack([np.hstack(sums), n_tests]))


def _in_bins(rows: Rows, terms: Sequence[Array], bins: Indices) -> Dispersion:
    count, weights = np.bincount(bins), rows.sigma**-2
    total = np.maximum(np.bincount(bins, weights), np.finfo(float).tiny)
    # Centring within the bins takes the place of the intercept.
    columns = np.array(
        [
            (c - (np.bincount(bins, weights * c) / total)[bins]) / rows.sigma
            for c in (rows.x, *terms)
        ]
    )
    residuals, design, n_coef = columns[0], columns[1:], np.zeros(len(count))
    if len(design):
        if len(count) == 1:
            gram = (design @ design.T)[np.newaxis]
        else:
            gram = np.array([[np.bincount(bins, a * b) for a in design] for b in design]).T
        norms = np.sqrt(np.einsum("bii->bi", gram))
        inverse_norms = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        variances, axes = np.linalg.eigh(gram * inverse_norms[:, None] * inverse_norms[..., None])
        kept, axes = variances > _COLLINEAR, axes * inverse_norms[..., None]
        moments = np.transpose([np.bincount(bins, term * residuals) for term in design])
        along = np.einsum("bij,bi->bj", axes, moments) * kept / np.maximum(variances, _COLLINEAR)
        coef = np.einsum("bij,bj->bi", axes, along)
        residuals, n_coef = residuals - np.einsum("ni,in->n", coef[bins], design), kept.sum(axis=1)
    squares = np.bincount(bins, residuals**2).astype(float)
    return Dispersion(squares, np.maximum(count - 1.0 - n_coef, 0))
