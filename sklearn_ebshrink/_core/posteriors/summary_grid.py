"""Posterior summaries of many rows, by interpolation between a few thousand exact ones.

Where rows differ in `x` and sigma alone, a summary is a function of those two. The grid is fixed
by the fit, and each cell is checked at fixed points, so a row's result does not depend on the other
rows. Values that fail their cell's check are left to the exact computation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..._stored import Stored
from ..data.cells import number_distinct
from ..data.rows import Rows, Units, is_noisy, select
from ..data.sampling import robust_sd, spaced_sample
from ..utils.arrays import BLOCK_ENTRIES, Array, Indices, Mask, cubic_weights
from ..utils.parallel import map_blocks

# The nodes and checks of a usual table are as much work as this many rows.
_LEAST_ROWS = 10_000
# Up to this many rows times components, the exact summaries take about a tenth of a second.
_LEAST_WORK = 1_000_000
# With no more components than this, they are as fast as a grid at any size.
FEW_COMPONENTS = 3
# The steps, and their number on each side of the centre: out to 900 spreads, and 8 orders of sigma.
_X_STEP, _LOG_SIGMA_STEP = 0.03, 0.1
_X_STEPS, _SIGMA_STEPS = 250, 185
_BEYOND_GRID = np.sinh(_X_STEP * (_X_STEPS + 1))
_SHAPE = (2 * _SIGMA_STEPS, 2 * _X_STEPS)
# Where a cell is checked. A jump at its very centre would pass a check there.
_PROBES = ((0.3, 0.25), (0.7, 0.75))
# The nodes that a cell is interpolated from, as offsets from its first corner.
_STENCIL = np.add.outer(_SHAPE[1] * np.arange(-1, 3), np.arange(-1, 3)).ravel()


@dataclass(frozen=True, eq=False)
class SummaryGrid(Stored):
    """Even steps in log sigma, and in ``asinh(x / hypot(sigma, spread))``, in standard units."""

    units: Units
    spread: float
    n_training_rows: int
    constants: dict[str, Array]  # each other column's one value, such as the degrees of freedom

    @staticmethod
    def of(rows: Rows) -> SummaryGrid | None:
        constants = {n: c[0].copy() for n, c in rows.columns().items() if n not in ("x", "sigma")}
        if len(rows) < _LEAST_ROWS or not _have(rows, constants).all():
            return None
        units = Units.of(sample := spaced_sample(rows))
        return SummaryGrid(units, robust_sd(sample.x) / abs(units.scale), len(rows), constants)

    def pays(self, n_components: int) -> bool:
        return n_components > FEW_COMPONENTS and n_components * self.n_training_rows >= _LEAST_WORK

    def interpolate(
        self,
        exact: Callable[[Rows], Array],
        with_tolerance: Callable[[Rows], Sequence[Array]],
        rows: Rows,
        n_values: int,
        only: Callable[[Rows, Mask], Array] | None = None,
    ) -> Array:
        """What `exact` gives for the rows. `with_tolerance` also gives the errors it may have.

        `only` gives the values that a mask picks, if that is less work than all.
        """
        places = map_blocks(self._locate, rows, (3,))
        occupied = np.zeros(math.prod(_SHAPE), dtype=bool)
        occupied[places[:, 0].astype(np.intp)] = True
        if len(cells := 1 + np.flatnonzero(occupied[1:])) == 0:
            return exact(rows)
        nodes, table = np.unique(np.add.outer(cells, _STENCIL)), np.zeros((len(occupied), n_values))
        table[nodes] = exact(self._rows_at(*np.divmod(nodes, _SHAPE[1])))
        (line, column), fails = np.divmod(cells, _SHAPE[1]), np.zeros(table.shape, dtype=bool)
        fails[0] = True
        for up, across in np.array(_PROBES)[..., np.newaxis] * np.ones(len(cells)):
            values, tolerance = with_tolerance(self._rows_at(line + up, column + across))
            fails[cells] |= ~self._passes(_bicubic(table, cells, up, across) - values, tolerance)

        def look_up(part: Array) -> Array:
            cell = part[:, 0].astype(np.intp)
            values = _bicubic(table, np.maximum(cell, cells[0]), part[:, 1], part[:, 2])
            values[fails.take(cell, axis=0)] = np.nan
            return values

        result = map_blocks(look_up, places, (n_values,), size=BLOCK_ENTRIES // len(_STENCIL))
        rest = np.flatnonzero(np.isnan(result @ np.ones(n_values)))
        lacking = np.isnan(result[rest])
        kinds = number_distinct(*np.packbits(lacking, axis=1).T) if len(rest) else rest
        for kind in np.unique(kinds):
            some, wanted = rest[kinds == kind], lacking[np.argmax(kinds == kind)]
            values = only(rows[some], wanted) if only else exact(rows[some])[:, wanted]
            result[np.ix_(some, wanted)] = values
        return result

    def _passes(self, errors: Array, tolerance: Array) -> Mask:
        return np.abs(errors) <= tolerance

    def _locate(self, rows: Rows) -> Array:
        """Each row's cell, and how far up and across it the row lies. Cell 0 is off the grid."""
        places, is_plain = np.zeros((3, len(rows))), is_noisy(rows) & _have(rows, self.constants)
        rows = self.units.standardize(select(rows, is_plain))
        width = np.sqrt(rows.sigma**2 + self.spread**2)
        line = np.log(rows.sigma) / _LOG_SIGMA_STEP + _SIGMA_STEPS
        ratio = np.minimum(np.abs(rows.x) / width, _BEYOND_GRID)
        # The inverse hyperbolic sine, in a third of the time that NumPy's takes.
        column = np.copysign(np.log(ratio + np.sqrt(ratio**2 + 1)), rows.x) / _X_STEP + _X_STEPS
        # A feature is as narrow as sigma, and could hide between nodes that lie further apart.
        inside = np.abs(rows.x) + width < rows.sigma / _X_STEP
        inside &= (line >= 1) & (line < _SHAPE[0] - 2) & (column >= 1) & (column < _SHAPE[1] - 2)
        below, left = np.floor(line), np.floor(column)
        found = inside * (below * _SHAPE[1] + left), line - below, column - left
        for place, values in zip(places, found, strict=True):
            place[is_plain] = values
        return places.T

    def _rows_at(self, line: Array, column: Array) -> Rows:
        sigma = np.exp((line - _SIGMA_STEPS) * _LOG_SIGMA_STEP)
        x = np.sinh((column - _X_STEPS) * _X_STEP) * np.hypot(sigma, self.spread)
        others = {n: np.full((len(x), *np.shape(c)), c) for n, c in self.constants.items()}
        return Rows(self.units.restore(x), abs(self.units.scale) * sigma, **others)


def _have(rows: Rows, constants: dict[str, Array]) -> Mask:
    result = np.ones(len(rows), dtype=bool)
    for name, value in constants.items():
        if np.size(value):
            result &= (getattr(rows, name) == value).reshape(len(rows), -1).all(axis=1)
    return result


def _bicubic(table: Array, cells: Indices, up: Array, across: Array) -> Array:
    weights = np.einsum("in,jn->nij", cubic_weights(up), cubic_weights(across), order="C")
    starts = np.arange(0, weights.size + 1, len(_STENCIL), dtype=np.int32)
    nodes = np.add.outer(cells.astype(np.int32), _STENCIL.astype(np.int32))
    return csr_array((weights.ravel(), nodes.ravel(), starts), (len(cells), len(table))) @ table
