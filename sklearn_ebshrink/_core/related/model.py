"""A formula on some rows: the terms of its mixed model at given variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse

from ..._stored import Stored
from ..mixed.local import Levels, LocalModel
from ..mixed.path import Nodes, Path
from ..mixed.shared import Design, ExactSolver, IterativeSolver, SharedPosterior
from ..utils.arrays import Array, Indices, Mask
from .formula import Formula
from .positions import Positions, by_level
from .relations import Groups, Relation, Slopes

# In units of the table's variance: a prior this wide is flat, and exact rows keep this much noise.
_FLAT_VARIANCE, _LEAST_NOISE = 1e6, 1e-12


@dataclass(frozen=True, eq=False)
class WorkingRows(Stored):
    """Normal rows on the scale of the link, which stand for the observations."""

    x: Array
    noise: Array
    excess: Array  # an outlier's noise and own variance count one plus this many times

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(self.x[rows], self.noise[rows], self.excess[rows])


@dataclass(frozen=True, eq=False)
class Variances(Stored):
    """All that decides the prior covariance of the rows."""

    unit: float  # the table's variance, of which the parameters give multiples
    parameters: Array
    # For each relation, what an outlying level adds to its variance. It may lack the last levels.
    added: tuple[Array, ...]
    # The factor of each unit's inner variances, and that of a new unit's.
    factors: Array
    usual_factor: float = 1.0

    @classmethod
    def start(cls, formula: Formula, unit: float) -> Self:
        return cls(unit, formula.start(), (np.empty(0),) * len(formula.relations), np.empty(0))


@dataclass(frozen=True, eq=False)
class ModelRows:
    """What a formula needs of each row, whatever the parameters."""

    formula: Formula
    levels: Indices  # a column for each local term. Each missing label is a level of its own.
    loadings: Array  # likewise
    time: Array  # in the steps of the path
    design: Design  # the fixed effects come first
    unseen: sparse.csr_array  # of each shared relation's variance, the share that the design lacks
    sizes: Array  # the two columns of `Sizes.split`, or none
    own_share: Array  # of the own variance

    @classmethod
    def of(cls, formula: Formula, at: Positions, parameters: Array) -> Self:
        slots = formula.slots
        dense, dense_unseen = [formula.basis(at.covariates)], []
        for smooth in formula.dense:
            columns, unseen = smooth.design(at, parameters[slots[smooth]][1:])
            dense, dense_unseen = [*dense, columns], [*dense_unseen, unseen]
        pairs = [each.design(at, parameters[slots[each]][1:]) for each in formula.sparse]
        matrices = [sparse.csr_array((len(at), 0)), *(matrix for matrix, _ in pairs)]
        return cls(
            formula,
            _nested_levels([at.label(each.column) for each in formula.local], len(at)),
            _as_columns([each.loading(at) for each in formula.local], len(at)),
            at.coordinates[:, 0] / formula.path.step if formula.path else np.zeros(len(at)),
            Design(np.hstack(dense), sparse.hstack(matrices, format="csr")),
            sparse.csr_array(_as_columns([*dense_unseen, *(u for _, u in pairs)], len(at))),
            formula.sizes.split(at) if formula.sizes else np.empty((len(at), 0)),
            np.ones(len(at)),
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Indices | Mask) -> Self:
        columns = (column[rows] for name, column in vars(self).items() if name != "formula")
        return type(self)(self.formula, *columns)

    @property
    def units(self) -> Indices:
        """Each row's series or finest group. Without either, all rows have the same."""
        return self.levels[:, 0] if self.formula.local else np.zeros(len(self), np.intp)

    @property
    def blocks(self) -> Indices:
        """Labels for the sets of rows that no local term ties to each other."""
        if self.formula.local:
            return self.levels[:, -1]
        return self.units if self.formula.path else np.arange(len(self))

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes.of(self.units, self.time)


class MixedModel:
    """The terms of a formula at given variances, for working rows with an origin of zero.

    `doubt` is a further variance of each row's centre, which the rows are taken not to share.
    """

    def __init__(
        self,
        rows: ModelRows,
        variances: Variances,
        working: WorkingRows,
        doubt: Array | float = 0.0,
    ) -> None:
        self.rows, self.variances, self.working = rows, variances, working
        self.formula, parameters = rows.formula, variances.parameters
        *values, own = variances.unit * np.exp(parameters[self.formula.variance_positions])
        self.variance_of = dict(zip(self.formula.relations, values, strict=True))
        self.shape_of = {each: parameters[slot][1:] for each, slot in self.formula.slots.items()}
        self.added_of = dict(zip(self.formula.relations, variances.added, strict=True))
        powers = parameters[self.formula.variance_positions[-1] + 1 :].reshape(2, -1)
        inner, self.outer_scale = (np.exp(rows.sizes @ each) for each in powers)
        factors = by_level(variances.factors, rows.units, variances.usual_factor)
        self.inner_scale = inner * np.sqrt(factors)
        self.own = own * rows.own_share * self.inner_scale**2
        self.unseen = rows.unseen @ np.array(
            [self.variance_of[each] for each in self.formula.shared]
        )
        self.unseen = self.unseen * self.outer_scale**2 + doubt
        total = (working.noise + self.own) * (1 + working.excess) + self.unseen
        self.weights = 1 / (total + _LEAST_NOISE * variances.unit)

    def local(self, tunes_path: bool = False) -> LocalModel:
        path = None
        if relation := self.formula.path:
            loading = np.sqrt(self.variance_of[relation]) * self.inner_scale
            path = Path(self.rows.nodes, loading, self.shape_of[relation])
        return LocalModel(self.weights, path, self.levels, tunes_path)

    @cached_property
    def levels(self) -> list[Levels]:
        terms = []
        for relation, level, loading in zip(
            self.formula.local, self.rows.levels.T, self.rows.loadings.T, strict=True
        ):
            scale = self.inner_scale if isinstance(relation, Slopes) else self.outer_scale
            added = by_level(self.added_of[relation], np.arange(level.max(initial=0) + 1), 0.0)
            terms.append(Levels(level.copy(), scale * loading, self.variance_of[relation] + added))
        return terms

    @cached_property
    def design(self) -> Design:
        """The shared effects' design, with the rows' scale in all but the fixed effects."""
        design, scale = self.rows.design, self.outer_scale
        if not self.formula.sizes:
            return design
        dense, n_fixed = design.dense * scale[:, np.newaxis], self.formula.basis.size
        dense[:, :n_fixed] = design.dense[:, :n_fixed]
        entries = design.sparse.data * np.repeat(scale, np.diff(design.sparse.indptr))
        parts = entries, design.sparse.indices, design.sparse.indptr
        return Design(dense, sparse.csr_array(parts, design.sparse.shape))

    @cached_property
    def covariances(self) -> dict[Relation, Array]:
        """The prior covariance of each shared relation's effects, or its diagonal."""
        result: dict[Relation, Array] = {}
        for each in self.formula.shared:
            result[each] = self.variance_of[each] * each.covariance(self.shape_of[each])
            if isinstance(each, Groups) and len(self.added_of[each]):
                result[each] += self.added_of[each]
        return result

    @cached_property
    def precisions(self) -> dict[Relation, Array]:
        return {each: _inverse(matrix) for each, matrix in self.covariances.items()}

    @cached_property
    def columns_of(self) -> dict[Relation, slice]:
        """Where each shared relation's effects lie."""
        start, result = self.formula.basis.size, {}
        for each, matrix in self.covariances.items():
            result[each] = slice(start, start := start + len(matrix))
        return result

    @property
    def prior_variances(self) -> Array:
        """The prior variance of each shared effect."""
        diagonals = (np.diag(m) if m.ndim == 2 else m for m in self.covariances.values())
        return np.concatenate([self._fixed_variances, *diagonals])

    def solver(
        self, local: LocalModel, n_draws: int, start: SharedPosterior | None = None
    ) -> ExactSolver | IterativeSolver:
        """Solve for the shared effects. Only an iterative solver uses `n_draws` and `start`."""
        precisions, x = [1 / self._fixed_variances, *self.precisions.values()], self.working.x
        if self.formula.is_exact:
            return ExactSolver(local, self.design, precisions, x)
        return IterativeSolver(local, self.design, np.concatenate(precisions), x, n_draws, start)

    def with_parameters(self, parameters: Array) -> MixedModel:
        return MixedModel(self.rows, replace(self.variances, parameters=parameters), self.working)

    @property
    def _fixed_variances(self) -> Array:
        return np.full(self.formula.basis.size, _FLAT_VARIANCE * self.variances.unit)


def _inverse(matrix: Array) -> Array:
    if matrix.ndim == 1:
        return 1 / matrix
    lower = linalg.lapack.dpotri(
        linalg.cholesky(matrix, lower=True, check_finite=False), lower=True
    )[0]
    return lower + np.tril(lower, -1).T


def _as_columns(columns: list[np.ndarray], n_rows: int) -> np.ndarray:
    return np.reshape(columns, (len(columns), n_rows)).T


def _nested_levels(labels: list[Indices], n_rows: int) -> Indices:
    """Return the labels as columns. Where one is missing, each finer level gets a new one."""
    finer, columns = np.arange(n_rows), []
    for label in labels:
        if (is_missing := label < 0).any():
            label = label.copy()
            label[is_missing] = (
                label.max() + 1 + np.unique(finer[is_missing], return_inverse=True)[1]
            )
        columns.append(finer := label)
    return _as_columns(columns, n_rows).astype(np.intp)
