"""How much weight a model with relations gets, beside one without."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..utils.arrays import Array

# The share has a beta prior, as if each side had won this many rows.
_PRIOR_WINS = 0.5
# A share this close to an end is moved onto it, which spares the work of the other side.
_NEGLIGIBLE_SHARE = 0.02


def stacking_share(gains: Array) -> float:
    """Return the share of a first model in the mixture that best predicts rows from the others.

    `gains` holds each row's log density under the first model, less that under the second. See Yao,
    Vehtari, Simpson and Gelman (2018), "Using stacking to average Bayesian predictive
    distributions".
    """

    def excess(log_odds: float) -> float:
        wins = expit(gains + log_odds).sum() + _PRIOR_WINS
        return wins - expit(log_odds) * (len(gains) + 2 * _PRIOR_WINS)

    limit = np.log(2 * len(gains) / _PRIOR_WINS + 2)
    share = expit(brentq(excess, -limit, limit))
    return float(np.interp(share, [_NEGLIGIBLE_SHARE, 1 - _NEGLIGIBLE_SHARE], [0, 1]))
