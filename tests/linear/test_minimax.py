"""The minimax estimators against means that are chosen to hurt them."""

import numpy as np
import pytest

import sklearn_ebshrink as eb

from ..helpers import label, shrink

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")

SIGMA = np.append(np.linspace(0.3, 0.6, 17), [1.5, 2, 3])
MEANS = {
    "only the noisy rows are far": np.where(SIGMA > 1, 3 * SIGMA, 0),
    "only the noisiest row is far": np.where(SIGMA == 3, 8.0, 0),
    "only the precise rows are far": np.where(SIGMA < 1, 2.0, 0) * (-1) ** np.arange(20),
    "all are spread out": 3 * SIGMA * (-1) ** np.arange(20),
}


def excess_loss(model, mu):
    """The mean and standard error of the loss of `model` less that of raw x."""
    draws = np.random.default_rng(0).normal(mu, SIGMA, (150, 20))
    estimates = np.array([shrink(model, np.column_stack([x, SIGMA])) for x in draws])
    excess = ((estimates - mu) ** 2 - (draws - mu) ** 2).sum(axis=1)
    return excess.mean(), excess.std() / np.sqrt(len(excess))


@pytest.mark.parametrize("means", MEANS)
@pytest.mark.parametrize(
    "model",
    [
        eb.GroupLinear(n_bins="cube_root"),
        eb.GroupLinear(n_bins=1),
        eb.MinimaxBayes(prior_variance=0.1),
        eb.MinimaxBayes(prior_variance=5, magnitude=2),
        eb.MinimaxBayes(direction="berger"),
    ],
    ids=label,
)
def test_never_worse_than_raw_x(model, means):
    excess, error = excess_loss(model, MEANS[means])
    assert excess <= 3 * error


def test_the_same_means_do_hurt_a_rule_that_is_not_minimax():
    excess, error = excess_loss(eb.FayHerriot(), MEANS["only the noisiest row is far"])
    assert excess > 10 * error
