"""A number for each row that follows from its values."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..utils.arrays import Array

# The shifts and multipliers of SplitMix64's finaliser.
_MIXING_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def mixed_into(state: NDArray[np.uint64], columns: Iterable[Array]) -> NDArray[np.uint64]:
    for column in columns:
        # Single precision survives a round trip through a file; adding zero removes -0.0.
        with np.errstate(over="ignore"):
            state = state ^ (column.astype(np.float32) + np.float32(0)).view(np.uint32)
        for shift, factor in _MIXING_STEPS:
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
