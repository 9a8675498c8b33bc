"""Large tables: variances from a sample of the rows, and then few solves of them all."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.cells import number_distinct
from ..data.sampling import spaced_positions
from ..findings import warn_of_limit
from ..mixed.local import row_products
from ..mixed.shared import ExactSolver, SharedPosterior, normal_equations
from ..utils.arrays import Array, Indices
from ..utils.parallel import in_threads
from ..utils.progress import tick
from .model import MixedModel, ModelRows, WorkingRows
from .positions import by_level
from .relations import LatticeField
from .reml import VarianceFit
from .reweighting import Reweighting
from .scores import Scores
from .solved import Place, Solved

# A step of the fit takes about one unit of work for each row and shared effect, and this many more
# for each row with a path. A table of more work than the first limit gets a sample of the second.
_PATH_WORK, _WHOLE_WORK, _SAMPLE_WORK = 70, 1.5e6, 4e5
# Fewer rows would leave too much of the variances' error in the estimates.
_LEAST_SAMPLE = 8000
# A sample holds whole clusters of related rows, and at least this many.
_LEAST_CLUSTERS = 20
# A block has settled when the reweighting moves no row by this many standard deviations, and the
# table when the root mean square is under this.
_BLOCK_TOLERANCE, _TABLE_TOLERANCE, _MAX_PASSES = 0.15, 0.06, 60
_REWEIGHTING = "Weighing down outliers among related rows"
# A chunk has about this many rows times shared effects, so that it stays in the cache, or this many rows.
_CHUNK_ENTRIES, _LEAST_CHUNK = 2**19, 2**12
# Draws number this many products with an entry of the design, within these limits.
_DRAW_WORK, _N_DRAWS = 2e7, (24, 200)


def sampled_rows(rows: ModelRows, x: Array) -> Indices | None:
    """Return the rows on which to fit the variances, or None for all of them.

    Clusters are taken evenly in the order of their means, so their names do not matter.
    """
    design = rows[np.arange(1)].design
    work = design.shape[1] if rows.formula.is_exact else design.n_entries
    work += _PATH_WORK * bool(rows.formula.path)
    size = max(int(_SAMPLE_WORK / work), _LEAST_SAMPLE)
    if len(rows) * work <= _WHOLE_WORK or len(rows) <= size:
        return None
    cluster = _clusters(rows, -(-len(rows) * _LEAST_CLUSTERS // size))
    count, total, squares = (np.bincount(cluster, each) for each in (None, x, x**2))
    order = np.lexsort([squares, total / count])
    is_taken = np.zeros(len(order), dtype=bool)
    is_taken[order[spaced_positions(len(order), -(-len(order) * size // len(rows)))]] = True
    return np.flatnonzero(is_taken[cluster])


def _clusters(rows: ModelRows, n_wanted: int) -> Indices:
    """Return a label for each row: its coarsest level, stretch of time or tile that is fine enough."""
    formula = rows.formula
    for relation in formula.sparse:
        if isinstance(relation, LatticeField) and not formula.path and len(relation.axes) == 2:
            n_strips = int(np.sqrt(n_wanted)) + 1
            return number_distinct(
                *(_strips(rows.at.coordinates[:, a], n_strips) for a in relation.axes)
            )
    for level in rows.levels.T[::-1]:
        if (cluster := number_distinct(level)).max() >= n_wanted:
            return cluster
    if not formula.path:
        return np.arange(len(rows))
    n_units = len(np.unique(rows.units))
    return number_distinct(rows.units, _strips(rows.at.coordinates[:, 0], -(-n_wanted // n_units)))


def _strips(values: Array, n_strips: int) -> Indices:
    """Return which of some equally full strips holds each value. Its mirror image has the same."""
    middle = np.nanmedian(values)
    distance, half = np.abs(values - middle), n_strips // 2
    edges = np.nanquantile(distance, (2 * np.arange(half) + 1) / (2 * half + 1))
    return edges.searchsorted(distance) * np.where(values < middle, -1, 1)


def settled(
    model: MixedModel, reweighting: Reweighting | None, guess: SharedPosterior, dispersion: float
) -> Solved:
    """Solve all rows by iteration at fixed parameters, and reweight them, starting from `guess`."""
    n_draws = int(np.clip(_DRAW_WORK / model.rows.design.n_entries, *_N_DRAWS))
    for n_passes in range(_MAX_PASSES):
        tick(f"pass {n_passes + 1} over all rows")
        scores = Scores.of(model, n_draws, guess)
        new = reweighting(scores, dispersion) if reweighting else None
        if new is None or np.mean(new.change**2) < _TABLE_TOLERANCE**2:
            break
        model, guess = MixedModel(model.rows, new.variances, new.working), scores.solution.shared
    else:
        warn_of_limit(_REWEIGHTING, _MAX_PASSES)
    return Solved.of(scores)


def settled_in_chunks(
    rows: ModelRows, working: WorkingRows, reweighting: Reweighting | None, fit: VarianceFit
) -> Solved:
    """The same by exact solves. Chunks of whole blocks need only add up their normal equations."""
    positions = _chunk_positions(rows.blocks, len(fit.scores.solution.shared.means))
    chunks = in_threads(partial(Chunk, rows, working, reweighting, fit), positions)
    in_threads(Chunk.reweigh_alone, chunks)
    for n_passes in range(_MAX_PASSES):
        tick(f"pass {n_passes + 1} over all rows")
        equations = np.sum(in_threads(Chunk.normal_equations, chunks), axis=0)
        solver = ExactSolver(equations, chunks[0].model().prior_precisions)
        parts, changes = zip(*in_threads(partial(Chunk.solve, solver=solver), chunks), strict=True)
        if sum(changes) < _TABLE_TOLERANCE**2 * len(rows):
            break
    else:
        warn_of_limit(_REWEIGHTING, _MAX_PASSES)
    return Solved.joined(rows.formula, parts, [each.place for each in chunks])


class Chunk:
    """The whole blocks at some `positions` of a table, with their levels numbered anew."""

    def __init__(
        self,
        rows: ModelRows,
        working: WorkingRows,
        reweighting: Reweighting | None,
        fit: VarianceFit,
        positions: Indices,
    ) -> None:
        formula, variances, present = (
            rows.formula,
            fit.scores.model.variances,
            (rows := rows[positions]).present,
        )
        self.place = Place(positions, [each.levels for each in present])
        levels = np.reshape([each.of_row for each in present], (len(present), len(rows))).T
        self.rows, self.working = replace(rows, levels=levels.astype(np.intp)), working[positions]
        self.fit, self.reweighting = fit, reweighting and reweighting[positions]
        excess, factors = list(variances.excess), variances.factors
        for relation, own in zip(formula.local, self.place.levels, strict=True):
            if len(excess[index := formula.relations.index(relation)]):
                excess[index] = by_level(excess[index], own, 0.0)
        factors = by_level(factors, self.place.levels[0], 1.0) if len(factors) else factors
        self.variances = replace(variances, excess=tuple(excess), factors=factors)

    def model(self) -> MixedModel:
        return MixedModel(self.rows, self.variances, self.working)

    def normal_equations(self) -> Array:
        model = self.model()
        return normal_equations(model.local(), model.design, self.working.x)

    def solve(self, solver: ExactSolver) -> tuple[Solved, float]:
        """Return the solution, and the sum of the squared changes of the reweighting that follows."""
        model = self.model()
        scores = Scores(model, model.local(), solver)
        if not self.reweighting:
            return Solved.of(scores), 0.0
        new = self.reweighting(scores, self.fit.dispersion)
        self.working, self.variances = new.working, new.variances
        return Solved.of(scores), float(new.change @ new.change)

    def reweigh_alone(self) -> None:
        """Reweight with the sample's shared effects, so that only restless blocks need a new solve.

        This only prepares the passes over all rows, which decide whether the weights have settled.
        """
        if not self.reweighting:
            return
        guess, rows, active = self.fit.scores.solution.shared, self.rows, np.arange(len(self.rows))
        errors = self.model().design @ guess.root
        doubt, known = row_products(errors, errors), replace(guess, root=guess.root[:, :0])
        for _ in range(_MAX_PASSES):
            model = MixedModel(rows, self.variances, self.working[active], doubt[active])
            new = self.reweighting[active](Scores(model, model.local(), known), self.fit.dispersion)
            self.working, self.variances = (
                self.working.with_rows(active, new.working),
                new.variances,
            )
            is_restless = np.bincount(rows.blocks, new.change > _BLOCK_TOLERANCE)[rows.blocks] > 0
            if not is_restless.any():
                break
            if not is_restless.all():
                active, rows = active[is_restless], rows[is_restless]


def _chunk_positions(blocks: Indices, n_effects: int) -> list[Indices]:
    """Return the positions of the rows in each of some sets of whole blocks."""
    size = max(_CHUNK_ENTRIES // n_effects, _LEAST_CHUNK)
    chunk = ((np.cumsum(np.bincount(blocks)) - 1) // size).astype(np.int16)[blocks]
    ends = np.cumsum(np.bincount(chunk))
    return [each for each in np.split(np.argsort(chunk, kind="stable"), ends[:-1]) if len(each)]
