"""The effects that rows of different blocks share, given the local terms.

With their design ``Z``, their prior precision ``Q`` and the local model's covariance ``V``, their
posterior precision is ``S = Z' inv(V) Z + Q``. Both solvers return the posterior means and a matrix
``R`` with ``R R' = inv(S)``: exactly by Cholesky's method, or on average over random draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from ..._stored import Stored
from ..findings import warn_of_limit
from ..utils.arrays import Array, Indices, slices
from ..utils.parallel import cached, in_threads
from .local import LocalModel, row_products, signs

# Columns are taken this many entries at a time, which bounds the memory.
_BATCH_ENTRIES = 2**22
# Conjugate gradients stop at this share of the right-hand side.
_MEAN_TOLERANCE, _DRAW_TOLERANCE, _MAX_ITERATIONS = 1e-3, 4e-3, 2000
# Up to this many entries to a row, it pays to form the normal equations.
_FEW_ENTRIES = 12
# Products with this many terms take longer than a thread does to start.
_THREAD_WORK = 1e6


@dataclass(frozen=True, eq=False)
class Design:
    """The rows' weights on the shared effects: some dense columns, and then sparse ones."""

    dense: Array
    sparse: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.dense.shape[1] + self.sparse.shape[1]

    @property
    def n_entries(self) -> int:
        return self.dense.size + self.sparse.nnz

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(self.dense[rows], self.sparse[rows])

    def __matmul__(self, effects: Array) -> Array:
        product = self.dense @ effects[: self.dense.shape[1]]
        if self.sparse.shape[1]:
            product += self.sparse @ effects[self.dense.shape[1] :]
        return product

    def transposed_times(self, columns: Array) -> Array:
        return np.concatenate([self.dense.T @ columns, self.sparse.T @ columns])

    def as_sparse(self) -> sparse.csr_array:
        return sparse.hstack([sparse.csr_array(self.dense), self.sparse], format="csr")

    @cached
    def distinct_columns(self) -> tuple[Indices, Indices]:
        """The first of each set of equal columns, and the set that each column is in.

        A period's own effect and the common path at that period need only one solve.
        """
        n_dense, marks = self.dense.shape[1], np.random.default_rng(0).random(len(self.dense))
        _, first, position = np.unique(
            self.sparse.T @ marks, return_index=True, return_inverse=True
        )
        return np.r_[:n_dense, n_dense + first], np.r_[:n_dense, n_dense + position]

    def narrowed(self, root: Array) -> Array:
        """Return a root that gives the rows the same covariance with the fewest columns."""
        first, position = self.distinct_columns
        if root.shape[1] <= len(first) or len(first) == len(position):
            return root
        summed = np.zeros((len(first), root.shape[1]))
        np.add.at(summed, position, root)
        return root @ np.linalg.qr(summed.T)[0]

    def batches(self, n_columns: int) -> list[slice]:
        """Return groups of columns that may be held for all rows at once."""
        return slices(n_columns, max(_BATCH_ENTRIES // max(self.shape), 1))


@dataclass(frozen=True, eq=False)
class SharedPosterior(Stored):
    means: Array
    root: Array  # times its own transpose, it is the covariance


def normal_equations(local: LocalModel, design: Design, x: Array) -> Array:
    """Return ``Z' inv(V) Z``, with ``Z' inv(V) x`` as a last column. Blocks of rows add up."""
    first, position = design.distinct_columns
    picks, equations = np.eye(design.shape[1])[:, first], np.empty((design.shape[1], len(first)))
    for batch in design.batches(len(first)):
        equations[:, batch] = design.transposed_times(local.solve(design @ picks[:, batch]))
    return np.hstack(
        [equations[:, position], design.transposed_times(local.solve(x[:, np.newaxis]))]
    )


class ExactSolver:
    """Each of the `precisions` belongs to a run of effects, and is a matrix or its diagonal."""

    probes = None

    def __init__(self, equations: Array, precisions: Sequence[Array]) -> None:
        prior = linalg.block_diag(*(np.diag(p) if p.ndim == 1 else p for p in precisions))
        self._root = _inverse_root(equations[:, :-1] + prior)
        self.posterior = SharedPosterior(self.solve(equations[:, -1]), self._root)

    def solve(self, right: Array) -> Array:
        return self._root @ (self._root.T @ right)

    def leverages(self, variances: Array) -> Array:
        """Return the share of its prior variance that the data remove, for independent effects."""
        return 1 - row_products(self._root, self._root) / variances


def _inverse_root(matrix: Array) -> Array:
    """Return ``R`` with ``R R' = inv(matrix)``, even if rounding has made it singular."""
    scale = np.abs(np.diag(matrix))[:, np.newaxis] ** -0.5
    matrix = scale * matrix * scale.T
    factor, has_failed = linalg.lapack.dpotrf(matrix, lower=True)
    if not has_failed:
        return scale * linalg.lapack.dtrtri(factor, lower=True)[0].T
    values, vectors = np.linalg.eigh(matrix)
    return scale * vectors / np.sqrt(np.maximum(np.abs(values), np.finfo(float).eps))


class IterativeSolver:
    """For many independent effects, whose prior precisions are `precisions`.

    The error of the estimates on a table that is simulated from the model has the posterior's
    covariance. So `n_draws` of those make the root. `probes` holds ``inv(V) y`` for the simulated
    rows ``y``. The random numbers are always the same, so an earlier solution is a good `start`.
    """

    def __init__(
        self,
        local: LocalModel,
        design: Design,
        precisions: Array,
        x: Array,
        n_draws: int,
        start: SharedPosterior | None = None,
    ) -> None:
        matrix = design.as_sparse()
        # A sample of a table has few of its effects. The others are left at zero.
        self._is_used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        self._design, self._prior = matrix[:, self._is_used], precisions[self._is_used]
        self._local, self._weighted = local, self._design.multiply(local.weights[:, None]).tocsr().T
        self._information = local.weights @ self._design.power(2)
        self._corrections = [] if local.path else local.corrections(self._design)
        pays = matrix.nnz <= _FEW_ENTRIES * len(x) and not local.path
        self._gram = self._weighted.tocsr() @ self._design if pays else None
        left = self._information - sum(each.power(2).sum(axis=0) for each in self._corrections)
        self._diagonal = np.maximum(left, 0) + self._prior

        random, used = np.random.default_rng(0), self._is_used
        self.probes = np.empty((len(x), n_draws), np.float32)
        self._from_prior = np.sqrt(self._prior)[:, None] * signs(random, used.sum(), n_draws)
        self._from_rows = np.empty(self._from_prior.shape)
        for batch in design.batches(n_draws):
            probes = local.solve(local.sample(batch.stop - batch.start, random))
            self.probes[:, batch] = probes / np.sqrt(n_draws * local.weights)[:, np.newaxis]
            self._from_rows[:, batch] = self._design.T @ probes
        means, root = np.zeros(len(used)), np.zeros((len(used), n_draws))
        if start is not None:
            means[:] = start.means
            root[:] = start.root if start.root.shape == root.shape else 0
        right = self._design.T @ local.solve(x[:, np.newaxis])
        means[used] = self._solve(right, _MEAN_TOLERANCE, means[used, np.newaxis])[:, 0]
        right = self._from_prior + self._from_rows
        self._draws = self._solve(right, _DRAW_TOLERANCE, np.sqrt(n_draws) * root[used])
        root[used] = self._draws / np.sqrt(n_draws)
        self.posterior = SharedPosterior(means, root)

    def solve(self, right: Array) -> Array:
        solution, used = np.zeros(right.shape), self._is_used
        solution[used] = self._solve(right[used], _DRAW_TOLERANCE, solution[used])
        return solution

    def leverages(self, variances: Array) -> Array:
        """Estimate the share of its prior variance that the data remove from each effect.

        A draw ``d`` solves ``S d = from_rows + from_prior``. Both ``d * from_rows`` and
        ``1 - d**2 / variance`` have that share as their mean. The first is the better where the
        rows say little, and the second where they say much.
        """
        weak = np.mean(self._draws * self._from_rows, axis=1)
        strong = 1 - np.mean(self._draws**2, axis=1) * self._prior
        share, result = self._prior / (self._prior + self._information), np.zeros(len(variances))
        result[self._is_used] = share * weak + (1 - share) * strong
        return result

    def _solve(self, right: Array, tolerance: float, start: Array) -> Array:
        """Each column is solved by itself, so two threads can take half of them each."""
        n_columns = right.shape[1]
        size = n_columns if self._design.nnz * n_columns < _THREAD_WORK else -(-n_columns // 2)
        if self._gram is None:  # then all rows are held for each column
            size = min(size, max(_BATCH_ENTRIES // self._design.shape[0], 1))
        results = in_threads(
            lambda part: self._conjugate_gradients(
                right[:, part], tolerance, start[:, part].copy()
            ),
            slices(n_columns, size),
        )
        if not all(has_converged for _, has_converged in results):
            warn_of_limit("Solving for the effects of related rows", _MAX_ITERATIONS)
        return np.hstack([solution for solution, _ in results])

    def _conjugate_gradients(
        self, right: Array, tolerance: float, solution: Array
    ) -> tuple[Array, bool]:
        """Improve `solution`, preconditioned by the diagonal. Also return whether it converged."""
        inverse = 1 / self._diagonal[:, np.newaxis]
        # Noise alone gives a size of about one for each effect, and a strong signal far more.
        goal = tolerance**2 * np.minimum(_column_products(right, inverse * right), len(right))
        goal = np.maximum(goal, np.finfo(float).eps * _column_products(right, inverse * right))
        residual = right - self._times(solution)
        direction = inverse * residual
        size = _column_products(residual, direction)
        for _ in range(_MAX_ITERATIONS):
            if not (is_open := size > goal).any():
                return solution, True
            image = self._times(direction)
            step = np.divide(size, _column_products(direction, image), out=0 * size, where=is_open)
            solution += step * direction
            residual -= step * image
            last, size = size, _column_products(residual, scaled := inverse * residual)
            direction *= np.divide(size, last, out=0 * size, where=is_open)
            direction += scaled
        return solution, False

    def _times(self, columns: Array) -> Array:
        """Return ``S @ columns``."""
        if self._local.path:
            image = self._design.T @ self._local.solve(self._design @ columns)
        elif self._gram is None:
            image = self._weighted @ (self._design @ columns)
        else:
            image = self._gram @ columns
        for correction in self._corrections:
            image -= correction.T @ (correction @ columns)
        image += self._prior[:, np.newaxis] * columns
        return image


def _column_products(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)
