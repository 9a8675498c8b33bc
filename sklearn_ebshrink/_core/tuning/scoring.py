"""How much each held-out row counts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows
from ..data.sampling import spaced_sample
from ..data.summaries import robust_sd
from ..data.ties import Lattice
from ..data.units import SIGMA_LIMITS
from ..utils.arrays import Array

# A row whose sigma is this many times the spread of `x` is shrunk at least 90% of the way.
_CEILING_OVER_SPREAD = 3


@dataclass(frozen=True)
class TemperedScoring:
    """How to score rules that send very noisy rows to the centre.

    Such a row says nothing about which rule is better, but the noise in its SURE would swamp
    the other rows. So no row counts for more than one whose sigma is `ceiling`.
    """

    lattice: Lattice
    ceiling: float

    @classmethod
    def of(cls, rows: Rows) -> TemperedScoring:
        sample = spaced_sample(rows)
        spread = np.hypot(robust_sd(sample.x), np.median(sample.sigma))
        return cls(Lattice.of(rows), _CEILING_OVER_SPREAD * spread)

    def capped(self, rows: Rows) -> Rows:
        """Rows beyond the cap have next to no weight, and their squares might overflow."""
        return replace(rows, sigma=np.minimum(rows.sigma, SIGMA_LIMITS[1] * self.ceiling))

    def weights(self, rows: Rows) -> Array:
        return rows.weights * np.minimum(self.ceiling / rows.sigma, 1) ** 2
