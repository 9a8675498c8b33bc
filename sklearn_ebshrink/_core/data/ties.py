"""Rounded and count-derived data.

Stein's identity needs a continuous `x`. On a lattice, a rule that ripples in step with the
lattice has a steep downward slope at every observed value, and SURE takes that for a gain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array
from .rows import Rows
from .sampling import spaced_sample

# Enough rows for most of them to have a tie, if `x` lies on a lattice that matters.
_TIE_ROWS = 5000


@dataclass(frozen=True)
class Lattice(Stored):
    """The distance between the values that `x` can take. It is zero for continuous data."""

    absolute_step: float  # from rounding
    relative_step: float  # from counts, as a multiple of sigma

    @classmethod
    def of(cls, rows: Rows) -> Lattice:
        rows = spaced_sample(rows, _TIE_ROWS)
        if len(np.unique(rows.x)) == len(rows):
            return cls(0.0, 0.0)
        absolute = _gaps_of_tied_values(rows.x, np.zeros(len(rows)))
        relative = _gaps_of_tied_values(rows.x, rows.sigma) / rows.sigma
        return cls(float(np.median(absolute)), float(np.median(relative)))

    def step(self, sigma: Array) -> Array:
        return np.maximum(self.absolute_step, self.relative_step * sigma)

    def blur(self, sigma: float) -> float:
        """The width that, added to the noise, stops a fitted prior from copying the lattice."""
        # Normal curves whose variance is half the squared step add up to a nearly flat line.
        return float(np.sqrt(max(float(self.step(np.array(sigma))) ** 2 / 2 - sigma**2, 0)))

    def stein_terms(
        self, shift_of: Callable[[Rows], tuple[Array, Array]], rows: Rows
    ) -> tuple[Array, Array]:
        """A rule's shift, and the slope that Stein's identity needs.

        On a lattice that is the slope between the two neighbouring values, which no ripple affects.
        """
        shift, slope = shift_of(rows)
        if self.absolute_step == self.relative_step == 0:
            return shift, slope
        step = self.step(rows.sigma)
        below, above = (shift_of(replace(rows, x=rows.x + side * step))[0] for side in (-1, 1))
        return shift, (above - below) / (2 * step)


def _gaps_of_tied_values(x: Array, groups: Array) -> Array:
    """For each row, the distance to the next value in its group; zero if it has no tie."""
    # Complex numbers sort by their real part first: by group, then by x.
    distinct, index, repeats = np.unique(groups + 1j * x, return_inverse=True, return_counts=True)
    gaps = np.where(np.diff(distinct.real) == 0, np.diff(distinct.imag), np.inf)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return np.where((repeats > 1) & (nearest < np.inf), nearest, 0.0)[index]
