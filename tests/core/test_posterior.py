"""Each row has one posterior, and every summary describes it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import sklearn_ebshrink as eb
from benchmarks import coverage
from benchmarks.decisions import mostly_zeros

SCHOOLS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]).T
ROLES = {
    "estimates": {"estimate": "x", "se": "s"},
    "a covariate with gaps": {"estimate": "x", "se": "s", "covariates": "z"},
    "degrees of freedom": {"estimate": "x", "se": "s", "df": 8.0},
    "rates": {"estimate": "rate", "se": "error", "n": "n"},
    "sizes": {"estimate": "x", "se": "s", "n": "m"},
    "successes": {"successes": "k", "trials": "n"},
    "events": {"events": "k", "exposure": "n", "covariates": "z"},
    "raw numbers": {"values": "v", "by": "g"},
    "raw outcomes": {"values": "won", "by": "g"},
    "several estimates": {"estimate": ["x", "y"], "se": ["s", "s"]},
}


@cache
def table():
    (X, mu), random = mostly_zeros(0, 600), np.random.default_rng(1)
    n, g = random.integers(5, 80, 600), np.arange(600) % 60
    k, v = random.binomial(n, random.beta(2, 9, 600)), random.normal(random.normal(size=60)[g])
    z = np.where(np.arange(600) % 50, random.normal(mu != 0), np.nan)
    columns = {
        "x": X[:, 0],
        "s": X[:, 1],
        "y": random.normal(mu, X[:, 1]),
        "z": z,
        "m": X[:, 1] ** -2,
    }
    columns |= {"k": k, "n": n, "rate": k / n, "error": np.sqrt(k * (n - k) / n**3)}
    return pd.DataFrame(columns | {"g": g, "v": v, "won": v > 0})


@pytest.fixture(scope="module", params=ROLES)
def model(request):
    return eb.TableShrinker(**ROLES[request.param]).fit(table())


def test_the_columns_are_summaries_of_the_posterior(model):
    posterior, result = model.posterior(table()), model.transform(table())
    expected = {"shrunk": posterior.mean(), "std": posterior.std()}
    expected |= {"low": posterior.quantile(0.05), "high": posterior.quantile(0.95)}
    expected |= {"lfsr": posterior.lfsr()} if model.estimate else {}
    for name, values in expected.items():
        columns = result.filter(regex=f"(^|_){name}$").to_numpy().reshape(values.shape)
        assert_allclose(columns, values, atol=1e-9)


def test_draws_have_the_estimate_as_their_mean_and_agree_with_every_summary(model):
    posterior, count = model.posterior(table())[:30], 20_000
    draws, std = posterior.sample(count), posterior.std()
    assert (
        np.abs(draws.mean(axis=-1) - model.predict(table())[:30]) < 4.5 * std / count**0.5
    ).all()
    assert_allclose(draws.std(axis=-1), std, rtol=0.15)
    for level in (0.03, 0.5, 0.9):
        value = posterior.quantile(level)
        assert (np.mean(draws < value[..., np.newaxis], axis=-1) < level + 0.015).all()
        assert_allclose(
            np.mean(draws <= value[..., np.newaxis], axis=-1), posterior.cdf(value), atol=0.015
        )
        assert (posterior.cdf(value) > level - 1e-6).all()
    assert_allclose(posterior.cdf(0.2) + posterior.sf(0.2), 1)
    wrong_sign = np.minimum(np.mean(draws <= 0, axis=-1), np.mean(draws >= 0, axis=-1))
    assert_allclose(posterior.lfsr(), wrong_sign, atol=0.015)


def assert_signs_agree(posterior, coverage):
    low, high = np.moveaxis(posterior.interval(coverage), -1, 0)
    is_clear = (low > 0) | (high < 0)
    assert is_clear.any()
    assert posterior.lfsr()[is_clear].max() <= (1 - coverage) / 2


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_an_interval_that_excludes_zero_is_sure_of_its_sign(model, level):
    assert_signs_agree(model.posterior(table()), level)


def test_so_is_one_that_was_interpolated():
    X, _ = mostly_zeros(0, 60_000)
    model = eb.CLOSE("averaged", curves=False).fit(X)
    model._grid = replace(model._grid, n_training_rows=10**6)
    posterior = model.posterior(X)
    assert posterior._parts[1]._is_interpolated
    assert_signs_agree(posterior, 0.9)


def test_a_known_normal_prior_gives_scipys_normal():
    X = np.array([[1.0, -2, 1, 2], [3, 0.5, 0.5, 1]])
    prior = {"weights": [1], "means": [[0, 0]], "covariances": [np.eye(2)]}
    posterior, kept = eb.VectorShrinker(prior=prior).fit(X).posterior(X), 1 / (1 + X[:, 2:] ** 2)
    expected = stats.norm(kept * X[:, :2], np.sqrt(1 - kept))
    assert_allclose([posterior.mean(), posterior.std()], [expected.mean(), expected.std()])
    assert_allclose(
        posterior.quantile([0.9, 0.2]), np.stack([expected.ppf(0.9), expected.ppf(0.2)], -1)
    )
    for t in (0.3, [0.3, -1], X[:, :2]):
        assert_allclose([posterior.cdf(t), posterior.sf(t)], [expected.cdf(t), expected.sf(t)])


def test_the_eight_schools_get_the_textbooks_means():
    levels = (np.arange(200) + 0.5) / 200
    expected = coverage.hierarchical_normal(SCHOOLS, levels, flat=True).mean(axis=1)
    result = eb.shrink({"x": SCHOOLS[:, 0], "se": SCHOOLS[:, 1]}, estimate="x", se="se")
    assert_allclose(result["shrunk"], expected, atol=0.3)


def test_selecting_rows_and_the_rows_that_have_no_posterior():
    X = np.vstack([SCHOOLS, [[np.nan, 1], [-2, 0], [np.nan, np.inf]]])
    posterior = eb.FayHerriot().fit(SCHOOLS * [3, 1]).posterior(X)
    means = posterior.mean()
    assert len(posterior) == 11
    for rows in (slice(2, None), [9, 0, -1], means > 10, [], 8):
        assert_allclose(posterior[rows].mean(), np.atleast_1d(means[rows]))
    assert_array_equal(posterior[8:10].cdf(-2), [np.nan, 1])
    assert_array_equal(posterior[8:10].sf(-2), [np.nan, 0])
    X[:] = 1
    assert_array_equal(posterior.mean(), means)


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("quantile", 1, "q must be"),
        ("quantile", [0.5, np.nan], "q must be"),
        ("quantile", [], "q must be"),
        ("interval", 90, "coverage must be"),
        ("cdf", np.nan, "t must be"),
        ("sf", [1, 2], "t must be one number or 8"),
        ("sample", 0, "n_samples must be"),
    ],
)
def test_bad_arguments(method, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(eb.AutoShrinker().fit(SCHOOLS).posterior(SCHOOLS), method)(argument)


def test_its_own_candidates_give_the_default_posterior():
    random = np.random.default_rng(0)
    sigma = random.uniform(0.5, 1.5, 1000)
    X = np.column_stack([random.normal(2 * sigma + random.standard_t(3, 1000), sigma), sigma])
    default = eb.AutoShrinker().fit(X)
    given = eb.AutoShrinker(clone(default.estimators_)).fit(X)
    assert_array_equal(given.predict_interval(X), default.predict_interval(X))
    # The same estimate means more where sigma is large, so the posterior must follow sigma.
    middles = default.predict_interval([[2, 0.55], [2, 1.45]]).mean(axis=1)
    assert middles[1] > middles[0] + 0.4


def test_a_real_standard_error_is_no_code():
    rows = {
        "x": [0.1, 0.2, 0.15, 0.3, 0.12, 0.25, 0, 0],
        "se": [0.02, 0.03, 0.02, 0.04, 0.03, 0.02, 0.35, 0.35],
    }
    model = eb.TableShrinker(estimate="x", se="se").fit(rows)
    first, second = model.predict({"x": [1.5, 1.5], "se": [0.35, 0.349]})
    assert first == pytest.approx(second, abs=0.03)


def test_a_row_without_information_gets_the_priors_mean_beside_zeros():
    random, ones = np.random.default_rng(0), np.ones(1000)
    mu = np.where(random.random(1000) < 0.4, 0, random.normal(10, 2, 1000))
    x, other = random.normal(mu), random.normal(random.normal(size=1000))
    model, blank = eb.AutoShrinker(cv=2).fit(np.c_[x, ones]), [[np.nan, np.inf]]
    assert model.predict(blank) == pytest.approx(mu.mean(), abs=0.3)
    assert_allclose(model.predict(blank), model.posterior(blank).mean())
    posterior = (
        eb.VectorShrinker(cv=2).fit(np.c_[x, other, ones, ones][:60]).posterior([[np.nan, 0, 1, 1]])
    )
    assert_allclose(posterior.sample(20_000).mean(axis=-1), posterior.mean(), atol=0.15)
    with pytest.raises(IndexError, match="rows alone"):
        posterior[0, 1]


def test_a_spike_of_residuals_stays_on_the_regression():
    random = np.random.default_rng(0)
    z = random.normal(size=1000)
    mu = 10 + 3 * z + np.where(random.random(1000) < 0.8, 0, random.normal(0, 3, 1000))
    X = np.c_[random.normal(mu), np.ones(1000), z]
    model = eb.RegressorShrinker(LinearRegression(), eb.SpikeSlab(mode="estimate")).fit(X)
    assert_allclose(model.posterior(X).mean(), model.predict(X))
    assert model.sample_posterior(X, 20).all()


def test_the_posterior_follows_a_mean_that_depends_on_sigma():
    X, mu, _ = eb.datasets.make_weinstein(1000, example="c", random_state=0)
    posterior = (model := eb.AutoShrinker(cv=2).fit(X)).posterior(X)
    assert_allclose(posterior.mean(), model.predict(X), atol=1e-9)
    # The mean is a function of sigma, so next to none of its spread is left.
    assert np.median(posterior.std()) < 0.5 * mu.std()
