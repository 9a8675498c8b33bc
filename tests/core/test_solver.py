import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from sklearn_ebshrink._core.mixtures.solver import Solver

from ..helpers import sample


def problem(seed, n_components):
    X, _ = sample(60, seed)
    likelihoods = norm.pdf(X[:, 0], np.linspace(-4, 6, n_components)[:, np.newaxis], X[:, 1])
    return likelihoods, np.random.default_rng(seed).integers(1, 9, 60).astype(float)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n_components", [2, 12, 40])
def test_against_a_general_optimiser(seed, n_components):
    likelihoods, counts = problem(seed, n_components)

    def loss(weights):
        return -np.average(np.log(weights @ likelihoods), weights=counts)

    reference = minimize(
        loss,
        np.full(n_components, 1 / n_components),
        bounds=[(1e-15, 1)] * n_components,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    solution = Solver(tol=1e-9).solve(likelihoods, counts)
    assert solution.gap <= 1e-9
    assert solution.weights.min() >= 0
    assert solution.weights.sum() == pytest.approx(1)
    assert loss(solution.weights) == pytest.approx(reference.fun, abs=1e-7)


def test_the_gap_bounds_the_distance_from_the_maximum():
    likelihoods, counts = problem(0, 200)
    early, final = (Solver(max_iter=limit).solve(likelihoods, counts) for limit in (2, 200))
    assert 0 < final.log_likelihood - early.log_likelihood <= early.gap
