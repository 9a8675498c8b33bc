import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, log_ndtr
from scipy.stats import norm

from sklearn_ebshrink import AdaptiveShrinkage, MixturePrior, SpikeSlab
from sklearn_ebshrink.datasets import make_from_prior
from sklearn_ebshrink.priors._unimodal import _unit_laplace

from ..helpers import mse, shrink


def simulate(n, mode=0):
    prior = MixturePrior([0.6, 0.3, 0.1], mode, [0, 1.5, 5])
    return make_from_prior(prior, np.random.default_rng(0).uniform(0.3, 1.5, n), random_state=0)


def laplace_marginal(x, sigma, std):
    rate = np.sqrt(2) / std
    sides = [side * rate * x + log_ndtr(-side * x / sigma - rate * sigma) for side in (-1, 1)]
    return rate / 2 * np.exp((rate * sigma) ** 2 / 2 + np.logaddexp(*sides))


def normal_marginal(x, sigma, std):
    return norm.pdf(x, scale=np.hypot(sigma, std))


@pytest.mark.parametrize("sigma", [0.01, 0.3, 5])
def test_the_laplace_mixture_against_its_closed_form(sigma):
    x = np.append(0, np.geomspace(0.001, 100 / np.sqrt(2), 60))
    assert_allclose(_unit_laplace().marginal_density(x, sigma), laplace_marginal(x, sigma, 1), 1e-4)


@pytest.mark.parametrize(
    ("slab", "marginal"), [("normal", normal_marginal), ("laplace", laplace_marginal)]
)
def test_spike_and_slab_against_a_general_optimiser(slab, marginal):
    x, sigma = simulate(300, mode=2).X.T

    def loss(parameters):
        share, std, mode = expit(parameters[0]), np.exp(parameters[1]), parameters[2]
        return -np.log(
            share * norm.pdf(x, mode, sigma) + (1 - share) * marginal(x - mode, sigma, std)
        ).sum()

    best = minimize(loss, [0, 1, 2]).x
    model = SpikeSlab(slab, "estimate").fit(np.column_stack([x, sigma]))
    expected = [expit(best[0]), np.exp(best[1]), best[2]]
    assert_allclose([model.null_share_, model.slab_std_, model.mode_], expected, rtol=2e-3)


@pytest.mark.parametrize("mode", [7.0, "estimate"])
def test_adaptive_shrinkage_is_near_the_oracle(mode):
    X, mu, oracle = simulate(10_000, mode=7)
    assert mse(shrink(AdaptiveShrinkage(mode), X), mu) < 1.01 * mse(oracle, mu)


def test_the_null_weight_favours_the_atom():
    X = simulate(200).X
    plain, default, heavy = (
        AdaptiveShrinkage(null_weight=w).fit(X).null_share_ for w in (1, 10, 200)
    )
    assert plain < default < heavy
