"""The two safeguards that the kernel estimators apply to Tweedie's formula."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.data.rows import Rows
from .._core.utils.arrays import Array
from .._stored import Stored

# The width, as a multiple of sigma, over which the jump at zero is spread in the slope.
_JUMP_WIDTH = 0.15


@dataclass(frozen=True)
class Limits(Stored):
    """Clipping to the range of the training rows, and keeping the sign of `x`."""

    low: float
    high: float
    preserve_sign: bool

    @classmethod
    def of(cls, rows: Rows, clip: bool, preserve_sign: bool) -> Limits:
        low, high = (float(rows.x.min()), float(rows.x.max())) if clip else (-np.inf, np.inf)
        return cls(low, high, preserve_sign)

    def apply(self, rows: Rows, shift: Array, slope: Array) -> tuple[Array, Array]:
        x = rows.x
        limited = np.clip(shift, np.minimum(self.low - x, 0), np.maximum(self.high - x, 0))
        # A clipped estimate is an end of the range, with slope 0, or x itself, with slope 1.
        slope = np.where(limited == shift, slope, np.where(limited == 0, 0.0, -1.0))
        if not self.preserve_sign:
            return limited, slope
        # The rule now jumps at x = 0. Stein's identity counts a jump as a spike in the slope;
        # without it, SURE would be far too low for noisy rows.
        jump = np.abs(limited - x * slope)
        width = _JUMP_WIDTH * rows.sigma
        spike = jump * np.exp(-0.5 * (x / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        same_sign = np.sign(x + limited) == np.sign(x)
        return np.where(same_sign, limited, -x), np.where(same_sign, slope, -1.0) + spike
