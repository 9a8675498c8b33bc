"""Large tables: variances from a sample of the rows, and then few solves of them all."""

from __future__ import annotations

import numpy as np

from ..data.cells import number_distinct
from ..data.sampling import spaced_positions
from ..findings import warn_of_limit
from ..mixed.shared import SharedPosterior
from ..utils.arrays import Array, Indices
from ..utils.progress import tick
from .model import MixedModel, ModelRows
from .relations import LatticeField
from .reweighting import Reweighting
from .scores import Scores
from .solved import Solved

# A step of the fit takes about one unit of work for each row and shared effect, and this many more
# for each row with a path. A table of more work than the first limit gets a sample of the second.
_PATH_WORK, _WHOLE_WORK, _SAMPLE_WORK = 70, 1.5e6, 4e5
# Fewer rows would leave too much of the variances' error in the estimates.
_LEAST_SAMPLE = 8000
# A sample holds whole clusters of related rows, and at least this many.
_LEAST_CLUSTERS = 20
# A table has settled when the reweighting moves its rows by less than this many standard
# deviations, as a root mean square.
TABLE_TOLERANCE, MAX_PASSES = 0.06, 60
REWEIGHTING = "Weighing down outliers among related rows"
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
    """Label each row by its coarsest level, stretch of time or tile that is fine enough."""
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
    for n_passes in range(MAX_PASSES):
        tick(f"pass {n_passes + 1} over all rows")
        scores = Scores.of(model, n_draws, guess)
        new = reweighting(scores, dispersion) if reweighting else None
        if new is None or np.mean(new.change**2) < TABLE_TOLERANCE**2:
            break
        model, guess = MixedModel(model.rows, new.variances, new.working), scores.solution.shared
    else:
        warn_of_limit(REWEIGHTING, MAX_PASSES)
    return Solved.of(scores)
