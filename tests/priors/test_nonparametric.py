import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning

from benchmarks.priors import make_shaped
from sklearn_ebshrink import CLOSE, NPMLE, AdaptiveShrinkage, FayHerriot, SpikeSlab
from sklearn_ebshrink.datasets import make_nest, make_weinstein
from sklearn_ebshrink.exceptions import NoSignalWarning
from sklearn_ebshrink.metrics import sure

from ..helpers import mse, sample, shrink


@pytest.mark.parametrize("n", [300, 30_000])
def test_no_atom_anywhere_would_raise_the_likelihood_much(n):
    X, _ = sample(n)
    marginal = NPMLE(smoothing=0).fit(X).prior_.marginal_density(*X.T)
    pulls = [np.mean(norm.pdf(X[:, 0], at, X[:, 1]) / marginal) for at in np.linspace(-2, 4, 100)]
    assert max(pulls) < 1.005


@pytest.mark.parametrize("prior", ["normal", "sparse", "two_point"])
def test_near_the_oracle(prior):
    X, mu, oracle = make_nest(prior=prior, random_state=0)
    assert mse(shrink(NPMLE(), X), mu) < 1.01 * mse(oracle, mu)


# The intervals do not depend on the smoothing, so it need not be searched.
@pytest.mark.parametrize("model", [NPMLE(0.3), CLOSE(smoothing=0.3)])
@pytest.mark.parametrize("shape", ["heavy-tailed", "skewed", "many-peaked"])
def test_coverage(model, shape):
    covered = []
    for X, mu, _ in (make_shaped(shape, 5000, seed) for seed in range(5)):
        low, high = model.fit(X).predict_interval(X).T
        covered.append((low <= mu) & (mu <= high))
    assert 0.87 < np.mean(covered) < 0.93


@pytest.mark.parametrize("model", [NPMLE(), CLOSE()])
def test_precise_rows_are_not_harmed_when_sigma_spans_six_orders(model):
    random = np.random.default_rng(0)
    sigma, mu = 10 ** random.uniform(-3, 3, 5000), random.normal(size=5000)
    X = np.column_stack([random.normal(mu, sigma), sigma])
    result, oracle = shrink(model, X), X[:, 0] / (1 + sigma**2)
    assert mse(result, mu) < 1.02 * mse(oracle, mu)
    assert mse(result / sigma, mu / sigma) < 1.02 * mse(oracle / sigma, mu / sigma)


def test_sharp_residuals_pin_down_the_coefficients():
    X, mu, oracle = make_nest(prior="two_point", sigma_max=0.8, random_state=0)
    Z = np.random.default_rng(0).normal(size=(5000, 5))
    signal = Z @ np.arange(5)
    model = NPMLE().fit(table := np.column_stack([X[:, 0] + signal, X[:, 1], Z]))
    assert_allclose(model.coef_, np.arange(5), atol=0.015)
    assert mse(model.predict(table) - signal, mu) < 1.02 * mse(oracle, mu)


@pytest.mark.parametrize("prior", ["npmle", "normal"])
def test_close_follows_a_mean_that_is_a_function_of_sigma(prior):
    X, mu, _ = make_weinstein(5000, example="c", random_state=0)
    assert mse(shrink(CLOSE(prior), X), mu) < 0.003


@pytest.mark.parametrize("sign", [1, -1])
def test_close_recovers_curves_in_sigma_and_a_covariate(sign):
    random = np.random.default_rng(0)
    sigma, z = random.uniform(0.2, 1.2, 20_000), random.uniform(-2, 2, 20_000)
    location, scale = np.sin(4 * sigma) + z**2, sigma * np.exp(z / 4)
    mu = location + scale * (random.exponential(size=20_000) - 1)
    X = np.column_stack([sign * random.normal(mu, sigma), sigma, z])
    model = CLOSE().fit(X)
    fitted_location, fitted_scale = model.location_scale(X)
    assert np.sqrt(mse(sign * fitted_location, location)) < 0.06
    assert np.median(np.abs(fitted_scale / scale - 1)) < 0.06
    own = model.prior_.affine(fitted_location[0], fitted_scale[0])
    assert own.posterior_mean(*X[0, :2]) == pytest.approx(model.predict(X[:1])[0])
    low, high = model.predict_interval(X).T
    assert 0.87 < np.mean((low <= sign * mu) & (sign * mu <= high)) < 0.93


def test_close_with_two_sigmas_of_which_one_has_no_spread():
    random = np.random.default_rng(0)
    sigma = random.choice([0.5, 1.0], 4000)
    mu = np.where(sigma == 1, random.normal(0, 2, 4000), 3)
    result = shrink(CLOSE(), np.column_stack([random.normal(mu, sigma), sigma]))
    assert mse(result[sigma < 1], 3) < 0.005
    assert mse(result[sigma == 1], mu[sigma == 1]) == pytest.approx(0.8, rel=0.1)


def test_close_without_curves_is_fay_herriot():
    X, _ = sample(estimator=CLOSE())
    assert_allclose(shrink(CLOSE("normal", curves=False), X), shrink(FayHerriot(), X))


FITTED_PRIORS = [NPMLE(), CLOSE(), CLOSE("normal"), AdaptiveShrinkage(), SpikeSlab("laplace")]


@pytest.mark.parametrize("model", FITTED_PRIORS)
def test_no_signal(model):
    X = sample()[0] * [0.01, 1]
    with pytest.warns(NoSignalWarning, match="all estimates are equal"):
        result = shrink(model, X)
    assert np.ptp(result) < 1e-12
    assert abs(result[0]) < 0.02


@pytest.mark.parametrize("make", [NPMLE, CLOSE, AdaptiveShrinkage, SpikeSlab])
def test_an_unconverged_solver_warns(make):
    with pytest.warns(ConvergenceWarning, match="optimality gap"):
        model = make(max_iter=1).fit(sample()[0])
    assert model.n_iter_ == 1
    assert model.optimality_gap_ > model.tol


@pytest.mark.parametrize("model", [NPMLE(0.2), CLOSE("normal")])
def test_the_slope_is_right_where_the_density_floor_takes_over(model):
    X = np.column_stack([np.linspace(3, 25, 200), np.ones(200)])
    model.fit(sample()[0])
    shift = model.predict(X) - X[:, 0]
    assert shift.min() < -1
    assert abs(shift[-1]) < 1e-3
    slope = (model.predict(X + np.array([1e-6, 0])) - model.predict(X - np.array([1e-6, 0]))) / 2e-6
    assert_allclose(sure(model, X), shift**2 + 2 * slope - 1, atol=1e-5)
