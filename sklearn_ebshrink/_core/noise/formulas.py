"""Whether sigma is the binomial or Poisson formula of `x`. Then each row implies a whole count."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from ..data.rows import Rows
from ..utils.arrays import Array

# Rounding blurs large counts, so the small ones are also judged alone.
_COUNT_LIMITS = (8, 32, 128, 1e9)
# Distances from a whole number are scaled to be uniform from 0 to 1 by chance. A formula brings
# their median under the first figure, and one row may give evidence down to the second.
_CLOSE_DISTANCE, _LEAST_DISTANCE = 0.35, 1e-3


def is_count_formula(rows: Rows, level: float) -> bool:
    if (rows.x <= 0).any():
        return False
    x, sigma = np.unique(rows.x + 1j * rows.sigma).view(float).reshape(-1, 2).T
    squared_z = (x / sigma) ** 2
    counts = [squared_z]
    for rate in (x, x / 100):  # a rate or a percentage
        if (rate < 1).all():
            # The second is for a variance that was divided by one trial fewer.
            counts += [squared_z * (1 - rate), squared_z * (1 - rate) + rate]
    return min(map(_chance_of_whole, counts)) * len(counts) * len(_COUNT_LIMITS) < level


def _chance_of_whole(values: Array) -> float:
    """Fisher's combination of the distances from whole numbers."""
    whole = np.rint(values)
    distance, least = 2 * np.abs(values - whole), 1.0
    for limit in _COUNT_LIMITS:
        # Innocent tables give whole numbers too, but of one remainder by 4: squares leave 0 or 1,
        # and the square root and arcsine transforms give 4 k plus a constant.
        twos, threes = (distance[(whole <= limit) & (whole % 4 == left)] for left in (2, 3))
        if all(len(each) and np.median(each) < _CLOSE_DISTANCE for each in (twos, threes)):
            logs = np.log(np.maximum(np.append(twos, threes), _LEAST_DISTANCE))
            least = min(least, chdtrc(2 * len(logs), -2 * logs.sum()))
    return float(least)
