"""Priors of shapes that the papers do not simulate."""

import numpy as np
from scipy import stats

from sklearn_ebshrink import MixturePrior
from sklearn_ebshrink.datasets import Simulation, make_from_prior

_LEVELS = (np.arange(200) + 0.5) / 200
SHAPES = {
    # Student's t on 3 degrees of freedom, as a mixture of normals over quantiles of the variance.
    "heavy-tailed": MixturePrior(np.full(200, 1 / 200), 0, np.sqrt(3 / stats.chi2.ppf(_LEVELS, 3))),
    # An exponential with mean 1.5, slightly blurred.
    "skewed": MixturePrior(np.full(200, 1 / 200), stats.expon.ppf(_LEVELS, scale=1.5), 0.1),
    "many-peaked": MixturePrior(np.full(5, 0.2), [-6, -3, 0, 3, 6], 0.3),
}


def make_shaped(shape: str, n: int, seed: int) -> Simulation:
    random = np.random.RandomState(seed)
    return make_from_prior(SHAPES[shape], random.uniform(0.2, 1.7, n), random_state=random)
