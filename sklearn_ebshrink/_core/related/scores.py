"""What a solved mixed model says about its variances.

With the rows' covariance ``V``, its inverse ``P`` and ``r = P x``, the log-likelihood has the slope
``(r' dV r - trace(P dV)) / 2``. For the log variance of one term, that is half of its `squares`,
less its `leverage` or degrees of freedom. The fixed effects have a flat prior, so this is REML. The
information is the average of the observed and the expected one, ``(dV r)' P (dV r) / 2``: see
Gilmour, Thompson and Cullis (1995), "Average information REML".
"""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from ..mixed.local import LocalModel
from ..mixed.path import DIFFERENCE, band_of_products
from ..mixed.shared import ExactSolver, IterativeSolver, SharedPosterior, normal_equations
from ..mixed.solution import Solution
from ..utils.arrays import Array
from ..utils.parallel import cached
from .model import MixedModel
from .relations import DenseRelation, Groups, Relation, Slopes, SparseRelation

# A level keeps this leverage, whatever luck the draws had.
_LEAST_LEVERAGE = 1e-9
# A power of the unit's size moves a whole term. One of the row's own size is seen half as well.
_POWER_WEIGHTS = np.array([2, np.sqrt(2)])

Solver = ExactSolver | IterativeSolver


class Evidence(NamedTuple):
    """For each row or each unit: a term's sum of squares, and the expected value of that."""

    squares: Array
    leverage: Array


class LevelEvidence(NamedTuple):
    """The z-score and the reliability are those that a level would have without its excess."""

    value: Array
    squared_z: Array
    reliability: Array
    excess: Array


class Derivative(NamedTuple):
    slope: float  # of the log-likelihood in one parameter
    direction: Array  # ``dV r``


class Scores:
    """The solution of a model, given the posterior of its shared effects or the solver for that."""

    def __init__(
        self,
        model: MixedModel,
        local: LocalModel,
        shared: SharedPosterior | Solver,
        for_derivatives: bool = False,
    ) -> None:
        self.model, self.formula, self.local = model, model.formula, local
        self.solver, probes = None, None
        if not isinstance(shared, SharedPosterior):
            self.solver, probes = shared, shared.probes
            shared = shared.posterior
        n_fixed = self.formula.basis.size * bool(for_derivatives and self.formula.sizes)
        self.solution = Solution.of(model.working.x, local, model.design, shared, n_fixed, probes)
        self.weighted_residuals = model.weights * self.solution.residuals

    @classmethod
    def of(
        cls,
        model: MixedModel,
        n_draws: int = 0,
        start: SharedPosterior | None = None,
        for_derivatives: bool = False,
    ) -> Self:
        """Solve a model. Only an iterative solver uses `n_draws` and `start`."""
        local, x, precisions = model.local(for_derivatives), model.working.x, model.prior_precisions
        solver: Solver
        if model.formula.is_exact:
            solver = ExactSolver(normal_equations(local, model.design, x), precisions)
        else:
            solver = IterativeSolver(
                local, model.design, np.concatenate(precisions), x, n_draws, start
            )
        return cls(model, local, solver, for_derivatives)

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient of the log-likelihood in the parameters, and their information."""
        found: list[Derivative] = []
        for relation in self.formula.relations:
            found += self._of_relation(relation)
        found.append(Derivative(_slope(self._own), self._own_part))
        if self.formula.sizes:
            found += self._of_powers()
        directions = np.column_stack([each.direction for each in found])
        weighted = self.local.solve(directions)
        right = self.model.design.transposed_times(weighted)
        assert self.solver is not None
        information = (directions.T @ weighted - right.T @ self.solver.solve(right)) / 2
        return np.array([each.slope for each in found]), (information + information.T) / 2

    @cached
    def inner(self) -> Evidence:
        """Each row's evidence on all that varies within a unit."""
        return Evidence(*np.sum([self._own, *map(self._of_rows, self._inner_relations)], axis=0))

    def of_levels(self, relation: Groups) -> LevelEvidence:
        """Return what its rows alone say of each level.

        With the prior variance ``v``, the effect ``b`` and the leverage ``h``, that is the value
        ``b / h``, whose noise has the variance ``v (1 - h) / h``.
        """
        if relation in self.formula.local:
            term = self.model.levels[self.formula.local.index(relation)]
            leverage, variances = term.sums(self._of_rows(relation).leverage), term.variances
        else:
            variances = self.model.covariances[relation]
            leverage = self._shared_leverages[self.model.columns_of[relation]]
        leverage, usual = leverage.clip(_LEAST_LEVERAGE, 1), self.model.variance_of[relation]
        value, total = (
            self.effects(relation) / leverage,
            usual + variances * (1 - leverage) / leverage,
        )
        return LevelEvidence(value, value**2 / total, usual / total, variances / usual - 1)

    def effects(self, relation: Relation) -> Array:
        """Return the posterior means of a relation's effects."""
        if relation in self.formula.shared:
            return self.solution.shared.means[self.model.columns_of[relation]]
        return self.solution.split.effects[self.formula.relations.index(relation)][:, 0]

    @cached
    def _own_part(self) -> Array:
        """Outliers count as they would at the limit, and not as their excess makes them."""
        return (1 + self.model.working.excess) * self.model.own * self.weighted_residuals

    @cached
    def _own(self) -> Evidence:
        share = (1 + self.model.working.excess) * self.model.own * self.model.weights
        return Evidence(self.weighted_residuals * self._own_part, share * self.solution.freedom)

    @property
    def _inner_relations(self) -> list[Relation]:
        slopes = [each for each in self.formula.local if isinstance(each, Slopes)]
        return [*([self.formula.path] if self.formula.path else []), *slopes]

    @cached
    def _shared_leverages(self) -> Array:
        assert self.solver is not None
        return self.solver.leverages(self.model.prior_variances)

    def _part(self, relation: Relation) -> Array:
        return self.solution.split.parts[self.formula.relations.index(relation)][:, 0]

    def _of_rows(self, relation: Relation) -> Evidence:
        """Return each row's evidence on a local term."""
        covariance = self.solution.errors.covariances[self.formula.relations.index(relation)]
        return Evidence(
            self.weighted_residuals * self._part(relation), self.model.weights * covariance
        )

    def _of_relation(self, relation: Relation) -> list[Derivative]:
        if isinstance(relation, Groups):
            return [self._of_groups(relation)]
        if isinstance(relation, DenseRelation | SparseRelation) and relation in self.formula.shared:
            return self._of_shared(relation)
        found = [Derivative(_slope(self._of_rows(relation)), self._part(relation))]
        if relation is self.formula.path and self.local.path:
            states = self.solution.split.effects[0]
            products = self.solution.errors.effects[0] + band_of_products(states)
            slopes, directions = self.local.path.shape_derivatives(states[:, 0], products)
            found += map(Derivative, slopes, directions.T)
        return found

    def _of_groups(self, relation: Groups) -> Derivative:
        """An outlying level counts as it would at the limit."""
        value, squared_z, reliability, excess = self.of_levels(relation)
        effects = reliability * value
        if relation in self.formula.local:
            term = self.model.levels[self.formula.local.index(relation)]
            direction = term.loading * effects[term.of_row]
        else:
            direction = self._spread_over_rows(relation, effects)
        return Derivative(float(reliability @ (squared_z / (1 + excess) - 1)) / 2, direction)

    def _of_shared(self, relation: DenseRelation | SparseRelation) -> list[Derivative]:
        """With the effects' covariance ``K``, the slope is ``(s' dK s - trace(M dK)) / 2``.

        Here ``s = Z' r = inv(K) b``, and ``M = Z' P Z = inv(K) - inv(K) Cov(b) inv(K)``.
        """
        model, shape = self.model, self.model.shape_of[relation]
        precision, columns = model.precisions[relation], model.columns_of[relation]
        if precision.ndim == 1:
            information = precision * self._shared_leverages[columns]
        else:
            root = precision @ self.solution.shared.root[columns]
            information = precision - root @ root.T
        changes = [model.covariances[relation]]
        for step in DIFFERENCE * np.eye(len(shape)):
            change = relation.covariance(shape + step) - relation.covariance(shape - step)
            changes.append(model.variance_of[relation] / (2 * DIFFERENCE) * change)
        score, found = _times(precision, self.effects(relation)), []
        for change in changes:
            moved = _times(change, score)
            slope = (score @ moved - np.vdot(information, change)) / 2
            found.append(Derivative(slope, self._spread_over_rows(relation, moved)))
        return found

    def _of_powers(self) -> list[Derivative]:
        """A power of a size ``f`` has the slope ``sum(f * (squares - leverage))``."""
        model, solution, n_fixed = self.model, self.solution, self.formula.basis.size
        fixed = model.design.dense[:, :n_fixed] @ solution.shared.means[:n_fixed]
        inner = np.sum([0 * fixed, *map(self._part, self._inner_relations)], axis=0)
        inner_score = self.inner.squares - self.inner.leverage
        outer = solution.x - solution.residuals - fixed - inner
        outer_leverage = model.weights * (solution.errors.total - solution.fixed_covariance)
        outer_leverage -= self.inner.leverage - self._own.leverage
        outer_score = self.weighted_residuals * outer - outer_leverage
        return [
            Derivative(float(size @ score), size * (weight * part + 2 * own))
            for score, part, own in ((inner_score, inner, self._own_part), (outer_score, outer, 0))
            for size, weight in zip(model.rows.sizes.T, _POWER_WEIGHTS, strict=True)
        ]

    def _spread_over_rows(self, relation: Relation, effects: Array) -> Array:
        whole = np.zeros(self.model.design.shape[1])
        whole[self.model.columns_of[relation]] = effects
        return self.model.design @ whole


def _slope(evidence: Evidence) -> float:
    return float(np.sum(evidence.squares - evidence.leverage)) / 2


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply by a matrix, which may be given as its diagonal."""
    return matrix * vector if matrix.ndim == 1 else matrix @ vector
