"""How the families of priors that the data cannot rule out are weighed."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from ..utils.arrays import Array

# A family or a model with less weight than this is left out, which saves time and changes little.
_LEAST_WEIGHT = 0.01
# With few rows, chance clusters would otherwise pass for peaks.
_LEAST_PENALTY = 3.0


def component_penalty(n_rows: float) -> float:
    """What one more component must add to the log-likelihood."""
    return max(_LEAST_PENALTY, 0.5 * np.log(n_rows))


def challenger_weight(advantage: float) -> float:
    """The weight of a flexible family whose penalised log-likelihood is this far above the base's.

    It is zero until the family is ahead, so weak evidence leaves the textbook answer as it is.
    """
    weight = -np.expm1(-max(advantage, 0))
    return float(np.round(weight) if min(weight, 1 - weight) < _LEAST_WEIGHT else weight)


def model_weights(log_weights: ArrayLike) -> Array:
    weights = softmax(log_weights)
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()
