"""The terms that tie together only the rows of one block: a path, and nested levels.

They are added one at a time, from the finest to the coarsest. If the terms so far leave the
residual ``a`` of a new term's loading ``z``, each of its levels has the posterior precision
``1 / variance + sum(weight * z * a)``, and the rows' posterior covariance grows by ``a a'`` over
that. This is Sherman and Morrison's formula, applied to all blocks at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..utils.arrays import Array, Indices
from .path import Path, PathPosterior, band_of_products


@dataclass(frozen=True, eq=False)
class Levels:
    """Each row gets its `loading` times the effect of its level. The effects are independent."""

    of_row: Indices
    loading: Array
    variances: Array

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Return a matrix of rows by levels, with each row's entry at its level."""
        parts = entries, self.of_row, np.arange(len(entries) + 1)
        return sparse.csr_array(parts, shape=(len(entries), len(self.variances)))

    def sums(self, values: Array) -> Array:
        return np.bincount(self.of_row, values, len(self.variances)).astype(float)


@dataclass(frozen=True, eq=False)
class Split:
    """Columns of observations, as the posterior means of the terms and what those leave.

    The lists have an entry for each term, with any path first. A path's effects are its states.
    """

    effects: list[Array]
    parts: list[Array]
    residuals: Array


@dataclass(eq=False)
class Errors:
    """Posterior variances, summed over independent sources of error."""

    total: Array  # of the sum of all terms in each row
    covariances: list[Array]  # of each term with that sum
    # Of each term's effects. For a path, the band of the covariance that other terms' errors give.
    effects: list[Array]
    has_path: bool

    def add(self, split: Split) -> None:
        """Count each column of `split` as an error with a standard normal coefficient.

        The local terms take up a part of such an error, so theirs has the opposite sign.
        """
        self.total += row_products(split.residuals, split.residuals)
        for term, (effects, part) in enumerate(zip(split.effects, split.parts, strict=True)):
            self.covariances[term] -= row_products(part, split.residuals)
            if term > 0 or not self.has_path:
                self.effects[term] += row_products(effects, effects)
            elif self.effects[0].size:
                self.effects[0] += band_of_products(effects)

    def copy(self) -> Errors:
        covariances, effects = (
            [a.copy() for a in each] for each in (self.covariances, self.effects)
        )
        return Errors(self.total.copy(), covariances, effects, self.has_path)


class LocalModel:
    """The posterior of the local terms, for rows whose own errors have the precisions `weights`.

    Each level of a term must lie within one level of every later term, and so must each series. A
    row of weight zero is only predicted. The errors of a path's states are kept if `tunes_path`.
    """

    def __init__(
        self, weights: Array, path: Path | None, levels: Sequence[Levels], tunes_path: bool = False
    ) -> None:
        self.weights, self.levels = weights, levels
        self.path = PathPosterior(path, weights) if path else None
        self.errors = Errors(np.zeros(len(weights)), [], [], bool(path))
        if self.path:
            self.errors.total += self.path.variance()
            self.errors.covariances.append(self.errors.total.copy())
            n_states = self.path.design.shape[1] * tunes_path
            self.errors.effects.append(band_of_products(np.empty((n_states, 0))))
        # For each term of levels: its design, what gives its effects, and their precisions.
        self._designs: list[sparse.csr_array] = []
        self._gains: list[sparse.csc_array] = []
        self._precisions: list[Array] = []
        for term in levels:
            self._add(term)

    def split(self, columns: Array) -> Split:
        effects, parts = [], []
        for design, gain in zip(self._designs[::-1], self._gains[::-1], strict=True):
            effects.append(gain @ columns)
            parts.append(design @ effects[-1])
            columns = columns - parts[-1]
        if self.path:
            effects.append(self.path.states(columns))
            parts.append(self.path.design @ effects[-1])
            columns = columns - parts[-1]
        return Split(effects[::-1], parts[::-1], columns)

    def solve(self, columns: Array) -> Array:
        """Return ``inv(V) @ columns``, where ``V`` is the rows' covariance under this model."""
        return self.weights[:, np.newaxis] * self.split(columns).residuals

    def corrections(self, design: sparse.csr_array) -> list[sparse.csr_array]:
        """Return matrices ``C`` with ``Z' inv(V) Z = Z' W Z - sum(C' C)``, if there is no path."""
        roots = (sparse.diags_array(np.sqrt(each)) for each in self._precisions)
        return [
            (root @ gain).tocsr() @ design for root, gain in zip(roots, self._gains, strict=True)
        ]

    def sample(self, n_draws: int, random: np.random.Generator) -> Array:
        """Return columns whose covariance is ``V``."""
        draws = signs(random, len(self.weights), n_draws) / np.sqrt(self.weights)[:, np.newaxis]
        for term, design in zip(self.levels, self._designs, strict=True):
            sds = np.sqrt(term.variances)[:, np.newaxis]
            draws += design @ (sds * signs(random, len(sds), n_draws))
        return draws + self.path.path.sample(n_draws, random) if self.path else draws

    def _add(self, term: Levels) -> None:
        left = self.split(term.loading[:, np.newaxis]).residuals[:, 0]
        information = np.maximum(term.sums(self.weights * term.loading * left), 0)
        precision = 1 / term.variances + information
        variance = 1 / precision[term.of_row]
        self.errors.add(self.split((term.loading * np.sqrt(variance))[:, np.newaxis]))
        self.errors.covariances.append(term.loading * left * variance)
        self.errors.effects.append(1 / precision)
        self._designs.append(term.matrix(term.loading))
        self._gains.append(term.matrix(self.weights * left * variance).T)
        self._precisions.append(precision)


def row_products(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def signs(random: np.random.Generator, *shape: int) -> Array:
    """Return random signs, whose squares vary less than those of normal draws do."""
    return random.integers(2, size=shape, dtype=np.int8) * 2.0 - 1
