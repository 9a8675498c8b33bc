"""A formula on some rows: the terms of its mixed model at given variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from ..._stored import Stored
from ..mixed.local import Levels, LocalModel
from ..mixed.path import Nodes, Path
from ..mixed.shared import Design
from ..utils.arrays import Array, Indices, Mask
from ..utils.parallel import cached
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

    def with_rows(self, rows: Indices, new: WorkingRows) -> Self:
        """Return a copy with `new` in the place of some rows."""
        table = np.array([self.x, self.noise, self.excess])
        table[:, rows] = new.x, new.noise, new.excess
        return type(self)(*table)


@dataclass(frozen=True, eq=False)
class Variances(Stored):
    """All that decides the prior covariance of the rows."""

    unit: float  # the table's variance, of which the parameters give multiples
    parameters: Array
    # For each relation, by how many times an outlying level's variance exceeds the others'. It may
    # lack the last levels.
    excess: tuple[Array, ...]
    # The factor of each unit's inner variances, and that of a new unit's.
    factors: Array
    usual_factor: float = 1.0

    @classmethod
    def start(cls, formula: Formula, unit: float) -> Self:
        return cls(unit, formula.start(), (np.empty(0),) * len(formula.relations), np.empty(0))


@dataclass(frozen=True, eq=False)
class ModelRows:
    """What a formula needs of each row. It is computed when asked for, so a part costs little."""

    formula: Formula
    parameters: Array  # of which only the shapes matter, and only for rows that the design lacks
    at: Positions
    levels: Indices  # a column for each local term. Each missing label is a level of its own.
    own_share: Array  # of the own variance
    # False for a row that holds differences between rows, and so has only the covariates' effects.
    has_intercept: Mask

    @classmethod
    def of(cls, formula: Formula, at: Positions, parameters: Array) -> Self:
        levels = _nested_levels(formula, at)
        return cls(formula, parameters, at, levels, np.ones(len(at)), np.ones(len(at), dtype=bool))

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Indices | Mask) -> Self:
        columns = self.at[rows], self.levels[rows], self.own_share[rows], self.has_intercept[rows]
        return type(self)(self.formula, self.parameters, *columns)

    @cached
    def present(self) -> list[Present]:
        """The levels that these rows have, for each local term."""
        return [Present.of(level) for level in self.levels.T]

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

    @cached
    def loadings(self) -> list[Array]:
        return [each.loading(self.at) * self.has_intercept for each in self.formula.local]

    @cached
    def sizes(self) -> Array:
        """The two columns of `Sizes.split`, or none."""
        return self.formula.sizes.split(self.at) if self.formula.sizes else np.empty((len(self), 0))

    @cached
    def nodes(self) -> Nodes:
        assert self.formula.path is not None
        return Nodes.of(self.units, self.at.coordinates[:, 0] / self.formula.path.step)

    @property
    def design(self) -> Design:
        """The rows' weights on the shared effects, of which the fixed ones come first."""
        return self._shared[0]

    @property
    def unseen(self) -> dict[Relation, Array]:
        """For each shared relation: the share of its variance that rows have from no effect."""
        return self._shared[1]

    @cached
    def _shared(self) -> tuple[Design, dict[Relation, Array]]:
        formula, slots, unseen = self.formula, self.formula.slots, dict[Relation, Array]()
        dense, matrices = [formula.basis(self.at.covariates)], [sparse.csr_array((len(self), 0))]
        dense[0][:, 0] = self.has_intercept
        for each in formula.shared:
            matrix, share = each.design(self.at, self.parameters[slots[each]][1:])
            (dense if isinstance(matrix, np.ndarray) else matrices).append(matrix)
            if (share := share * self.has_intercept).any():
                unseen[each] = share
        return Design(np.hstack(dense), sparse.hstack(matrices, format="csr")), unseen


class Present(NamedTuple):
    levels: Indices  # the distinct ones, in order
    of_row: Indices  # each row's position among them

    @classmethod
    def of(cls, labels: Indices) -> Present:
        is_present = np.bincount(labels) > 0
        return cls(np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[labels])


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
        self.excess_of = dict(zip(self.formula.relations, variances.excess, strict=True))
        powers = parameters[self.formula.variance_positions[-1] + 1 :].reshape(2, -1)
        # The inner scale multiplies what varies within a unit, and the outer one all other effects.
        inner, self.outer_scale = (np.exp(rows.sizes @ each) for each in powers)
        factors = by_level(variances.factors, rows.units, variances.usual_factor)
        self.inner_scale = inner * np.sqrt(factors)
        self.own = own * rows.own_share * self.inner_scale**2
        unseen = sum(self.variance_of[each] * share for each, share in rows.unseen.items())
        self.unseen = unseen * self.outer_scale**2 + doubt
        total = (working.noise + self.own) * (1 + working.excess) + self.unseen
        self.weights = 1 / (total + _LEAST_NOISE * variances.unit)

    def local(self, tunes_path: bool = False) -> LocalModel:
        path = None
        if relation := self.formula.path:
            loading = np.sqrt(self.variance_of[relation]) * self.inner_scale
            path = Path(self.rows.nodes, loading, self.shape_of[relation])
        return LocalModel(self.weights, path, self.levels, tunes_path)

    @cached
    def levels(self) -> list[Levels]:
        terms = []
        for relation, present, loading in zip(
            self.formula.local, self.rows.present, self.rows.loadings, strict=True
        ):
            scale = self.inner_scale if isinstance(relation, Slopes) else self.outer_scale
            excess = by_level(self.excess_of[relation], present.levels, 0.0)
            terms.append(
                Levels(present.of_row, scale * loading, self.variance_of[relation] * (1 + excess))
            )
        return terms

    @cached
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

    @cached
    def covariances(self) -> dict[Relation, Array]:
        """The prior covariance of each shared relation's effects, or its diagonal."""
        result: dict[Relation, Array] = {}
        for each in self.formula.shared:
            result[each] = self.variance_of[each] * each.covariance(self.shape_of[each])
            if isinstance(each, Groups) and len(self.excess_of[each]):
                result[each] *= 1 + self.excess_of[each]
        return result

    @cached
    def precisions(self) -> dict[Relation, Array]:
        return {each: _inverse(matrix) for each, matrix in self.covariances.items()}

    @cached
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

    @property
    def prior_precisions(self) -> list[Array]:
        """That of the fixed effects and of each shared relation's, as a matrix or its diagonal."""
        return [1 / self._fixed_variances, *self.precisions.values()]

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


def _nested_levels(formula: Formula, at: Positions) -> Indices:
    """Return a column of labels for each local term, with new ones for those that are missing.

    Each finer level gets its own, which no fitted level has.
    """
    last_fitted = {g.column: g.levels[-1] for g in formula.local if isinstance(g, Groups)}
    finer, columns = np.arange(len(at)), []
    for term in formula.local:
        label = at.label(term.column)
        if (is_missing := label < 0).any():
            assert term.column is not None
            label, first_new = label.copy(), max(label.max(), last_fitted[term.column]) + 1
            label[is_missing] = first_new + np.unique(finer[is_missing], return_inverse=True)[1]
        columns.append(finer := label)
    return np.reshape(columns, (len(columns), len(at))).T.astype(np.intp)
