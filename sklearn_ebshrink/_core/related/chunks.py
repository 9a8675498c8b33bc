"""Solving a large table at fixed parameters, a chunk of whole blocks at a time.

Given the shared effects, chunks are independent, and their normal equations add up.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..findings import warn_of_limit
from ..mixed.local import row_products
from ..mixed.shared import ExactSolver, SharedPosterior, normal_equations
from ..utils.arrays import Array, Indices
from ..utils.parallel import in_threads
from ..utils.progress import tick
from .large import MAX_PASSES, REWEIGHTING, TABLE_TOLERANCE
from .model import MixedModel, ModelRows, Variances, WorkingRows
from .positions import by_level
from .relations import Groups
from .reml import VarianceFit
from .reweighting import Reweighting
from .scores import Scores
from .solved import Place, Solved, shared_effects

# A chunk has about this many rows times shared effects, so that it stays in the cache, and at least
# this many rows.
_CHUNK_ENTRIES, _LEAST_CHUNK = 2**19, 2**12
# A block has settled when the reweighting moves no row by this many standard deviations.
_BLOCK_TOLERANCE = 0.15
# The shared effects' error is left out if it is under the first share of each row's own variance in
# the sample, and so under the second in the whole table.
_KNOWN_LEVERAGE, _NEGLIGIBLE_LEVERAGE = 0.1, 0.005
# Their means must then be right to this many standard deviations of a row, as a root mean square.
_MEAN_TOLERANCE = 0.01


def settled_in_chunks(
    rows: ModelRows, working: WorkingRows, reweighting: Reweighting | None, fit: VarianceFit
) -> Solved:
    """Solve and reweight all rows, with the variances that were fitted on a sample of them."""
    sample = fit.scores
    positions = _chunk_positions(rows.blocks, len(sample.solution.shared.means))
    chunks = in_threads(partial(Chunk, rows, working, reweighting, fit), positions)
    leverage, growth = (
        max(in_threads(Chunk.reweigh_alone, chunks)),
        len(rows) / len(sample.model.rows),
    )
    if leverage < min(_KNOWN_LEVERAGE, _NEGLIGIBLE_LEVERAGE * growth) and (
        solved := _after_one_step(chunks, sample, growth)
    ):
        return solved
    for n_passes in range(MAX_PASSES):
        tick(f"pass {n_passes + 1} over all rows")
        equations = np.sum(in_threads(Chunk.normal_equations, chunks), axis=0)
        solver = ExactSolver(equations, sample.model.prior_precisions)
        solved, has_settled = _solved(chunks, solver)
        if has_settled:
            break
    else:
        warn_of_limit(REWEIGHTING, MAX_PASSES)
    assert solved is not None
    return solved


def _after_one_step(chunks: list[Chunk], sample: Scores, growth: float) -> Solved | None:
    """Take a Newton step from the sample's shared effects. Return the solution if it is enough.

    The table's normal equations take a solve for each shared effect. Where every effect has many
    rows, the sample's serve as well, times the table's `growth`.
    """
    model, n_rows = sample.model, sum(len(each.rows) for each in chunks)
    gram = growth * normal_equations(sample.local, model.design, model.working.x)[:, :-1]

    def stepped(means: Array) -> SharedPosterior:
        right = gram @ means + np.sum([each.score for each in chunks], axis=0)
        return ExactSolver(np.column_stack([gram, right]), model.prior_precisions).posterior

    shared = stepped(sample.solution.shared.means)
    solved, has_settled = _solved(chunks, replace(shared, root=shared.root[:, :0]))
    left = stepped(shared.means).means - shared.means
    is_enough = has_settled and left @ gram @ left < _MEAN_TOLERANCE**2 * n_rows
    if not is_enough:
        return None
    effects = {
        each: shared_effects(each, model, shared)
        for each in model.formula.sparse
        if isinstance(each, Groups)
    }
    return replace(solved, shared=shared, effects=solved.effects | effects)


def _solved(chunks: list[Chunk], shared: ExactSolver | SharedPosterior) -> tuple[Solved, bool]:
    """Return the solution of all chunks, and whether the reweighting that follows has settled."""
    parts, changes = zip(*in_threads(partial(Chunk.solve, shared=shared), chunks), strict=True)
    solved = Solved.joined(chunks[0].rows.formula, parts, [each.place for each in chunks])
    return solved, sum(changes) < TABLE_TOLERANCE**2 * len(solved.centers.mean)


class Chunk:
    """The whole blocks at some `positions` of a table, with their levels numbered anew."""

    score: Array  # the log-likelihood's gradient in the shared effects, at the last solve

    def __init__(
        self,
        table: ModelRows,
        working: WorkingRows,
        reweighting: Reweighting | None,
        fit: VarianceFit,
        positions: Indices,
    ) -> None:
        rows = table[positions]
        levels = np.array([each.of_row for each in rows.present], dtype=np.intp)
        self.rows = replace(rows, levels=levels.reshape(-1, len(rows)).T)
        self.place = Place(positions, [each.levels for each in rows.present])
        self.working, self.reweighting = working[positions], reweighting and reweighting[positions]
        self.fit, self.variances = fit, self._own_levels(fit.scores.model.variances)

    def normal_equations(self) -> Array:
        model = self._model()
        return normal_equations(model.local(), model.design, self.working.x)

    def solve(self, shared: ExactSolver | SharedPosterior) -> tuple[Solved, float]:
        """Return the solution, and the sum of the squared changes of the reweighting after it."""
        model = self._model()
        scores = Scores(model, model.local(), shared)
        self.score = model.design.transposed_times(scores.weighted_residuals)
        if not self.reweighting:
            return Solved.of(scores), 0.0
        new = self.reweighting(scores, self.fit.dispersion)
        self.working, self.variances = new.working, new.variances
        return Solved.of(scores), float(new.change @ new.change)

    def reweigh_alone(self) -> float:
        """Reweight with the sample's shared effects, so that only restless blocks need a new solve.

        This only prepares the passes over all rows, which decide whether the weights have settled.
        Return the largest ratio of those effects' error to a row's own variance.
        """
        if not self.reweighting:
            return np.inf
        guess, whole = self.fit.scores.solution.shared, self._model()
        errors = whole.design @ guess.root
        doubt, known = row_products(errors, errors), replace(guess, root=guess.root[:, :0])
        rows, active, residuals = self.rows, np.arange(len(self.rows)), np.empty(len(self.rows))
        for _ in range(MAX_PASSES):
            model = MixedModel(rows, self.variances, self.working[active], doubt[active])
            scores = Scores(model, model.local(), known)
            new = self.reweighting[active](scores, self.fit.dispersion)
            self.working, self.variances = (
                self.working.with_rows(active, new.working),
                new.variances,
            )
            residuals[active] = scores.weighted_residuals
            is_restless = np.bincount(rows.blocks, new.change > _BLOCK_TOLERANCE)[rows.blocks] > 0
            if not is_restless.any():
                break
            if not is_restless.all():
                active, rows = active[is_restless], rows[is_restless]
        self.score = whole.design.transposed_times(residuals)
        return float(np.max(doubt * whole.weights))

    def _model(self) -> MixedModel:
        return MixedModel(self.rows, self.variances, self.working)

    def _own_levels(self, variances: Variances) -> Variances:
        """Return the variances for the new numbers of the levels."""
        formula, excess, factors = self.rows.formula, list(variances.excess), variances.factors
        for relation, levels in zip(formula.local, self.place.levels, strict=True):
            if len(excess[index := formula.relations.index(relation)]):
                excess[index] = by_level(excess[index], levels, 0.0)
        factors = by_level(factors, self.place.levels[0], 1.0) if len(factors) else factors
        return replace(variances, excess=tuple(excess), factors=factors)


def _chunk_positions(blocks: Indices, n_effects: int) -> list[Indices]:
    """Return the positions of the rows in each of some sets of whole blocks."""
    size = max(_CHUNK_ENTRIES // n_effects, _LEAST_CHUNK)
    chunk = ((np.cumsum(np.bincount(blocks)) - 1) // size).astype(np.int16)[blocks]
    ends = np.cumsum(np.bincount(chunk))
    return [each for each in np.split(np.argsort(chunk, kind="stable"), ends[:-1]) if len(each)]
