"""Rounded and count-derived data.

Stein's identity needs a continuous `x`. On a lattice, a rule that ripples in step with the
lattice has a steep downward slope at every observed value, and SURE takes that for a gain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .cells import Cells
from .rows import Array, Rows
from .summaries import spaced_sample


@dataclass(frozen=True)
class Lattice:
    """The distance between the values that `x` can take. It is zero for continuous data."""

    absolute_step: float  # from rounding
    relative_step: float  # from counts, as a multiple of sigma

    @classmethod
    def of(cls, rows: Rows) -> Lattice:
        rows = spaced_sample(rows, 5000)
        if len(np.unique(rows.x)) == len(rows):
            return cls(0.0, 0.0)
        absolute = _gaps_of_tied_values(rows.x, np.zeros(len(rows)))
        relative = _gaps_of_tied_values(rows.x, rows.sigma) / rows.sigma
        return cls(float(np.median(absolute)), float(np.median(relative)))

    def step(self, sigma: Array) -> Array:
        # Tied values that lie many sigma apart are real clusters, not rounding.
        return np.minimum(np.maximum(self.absolute_step, self.relative_step * sigma), 4 * sigma)

    def straddle(self, rows: Rows) -> Rows:
        """Replace each row by two halves, a quarter of a step to either side.

        The lattice's ripple is flat there, so held-out SURE gives it no credit.
        """
        if self.absolute_step == self.relative_step == 0:
            return rows
        cells, offset = Cells.of(rows), self.step(rows.sigma) / 4
        return Cells.concatenate(
            [replace(cells, x=cells.x + sign * offset, count=cells.count / 2) for sign in (-1, 1)]
        )


def _gaps_of_tied_values(x: Array, groups: Array) -> Array:
    """For each row, the distance to the next value in its group; zero if it has no tie."""
    distinct, index, repeats = np.unique(groups + 1j * x, return_inverse=True, return_counts=True)
    gaps = np.where(np.diff(distinct.real) == 0, np.diff(distinct.imag), np.inf)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return np.where((repeats > 1) & (nearest < np.inf), nearest, 0.0)[index]
