"""Tables on which sharing between entries could mislead."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

import sklearn_ebshrink as eb
from benchmarks.common import mse
from benchmarks.vectors import by_column

CORRELATED = 0.8 + 0.2 * np.eye(3)


def coverage(model, X, mu):
    low, high = np.moveaxis(model.predict_interval(X), -1, 0)
    return (low <= mu) & (mu <= high)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("size", "orders"), [(1, 2), (100, 0)])
def test_sparse_effects_far_above_the_noise_are_learned(random, size, orders):
    is_effect = random.random((1500, 1)) < 0.1
    mu = size * random.multivariate_normal([0] * 3, CORRELATED, 1500) * is_effect
    sigma = 10 ** random.uniform(-orders, 0, (1500, 1)) * np.ones(3)
    model = eb.VectorShrinker().fit(np.hstack([random.normal(mu, sigma), sigma]))
    mean, std = model.predict([[2 * size, 2 * size, np.nan, 0.1, 0.1, 0.1]], return_std=True)
    # By the regression of one normal entry on the two others.
    assert mean[0, 2] / size == pytest.approx(1.78, abs=0.3)
    assert std[0, 2] / size == pytest.approx(0.54, abs=0.2)


def test_a_small_wide_table_invents_no_dependence(random):
    mu = random.normal(size=(40, 12))
    missing = random.random(mu.shape) < 0.2
    X = np.hstack([np.where(missing, np.nan, random.normal(mu, 0.2)), np.full(mu.shape, 0.2)])
    model = eb.VectorShrinker().fit(X)
    assert mse(model.predict(X)[missing], mu[missing]) < 1.03 * mse(
        by_column(X, model)[missing], mu[missing]
    )
    assert coverage(model, X, mu)[missing].mean() > 0.8


def test_entries_that_never_meet_are_not_paired(random):
    mu = random.choice([-3.0, 3], (1000, 2))
    X = np.hstack([random.normal(mu), np.ones_like(mu)])
    X[:500, 0] = X[500:, 1] = np.nan
    model = eb.VectorShrinker().fit(X)
    assert abs(model.prior_.correlation[0, 1]) < 0.01
    assert model.predict_lfsr(X)[:500, 0].min() > 0.3


def test_useless_extreme_and_falsely_exact_entries(random):
    mu = random.multivariate_normal([3] * 3, CORRELATED, 1000)
    X = np.hstack([random.normal(mu), np.ones_like(mu)])
    X[:100, [0, 3]] = 0  # as no events give
    model = eb.VectorShrinker().fit(X)
    assert coverage(model, X[:100], mu[:100])[:, 1:].mean() > 0.85
    assert not model.predict_interval(X[:100])[:, 0].any()
    assert not model.sample_posterior(X[:100], 2)[:, 0].any()
    rows = [[3, 3, x, 1, 1, sigma] for x, sigma in [(np.nan, np.inf), (0, 1e6), (1e9, 1e9)]]
    assert_allclose(*(std := model.predict(rows, return_std=True)[1])[1:], rtol=0.05)
    assert_allclose(std[0], std[1], rtol=0.05)
    assert model.predict_interval([[100, 100, np.nan, 1, 1, 1]])[0, 2, 1] > 80


def test_a_labelled_correlation_goes_by_its_labels_and_splits_may_be_a_generator(random):
    table = pd.DataFrame(random.normal(0, 3, (60, 3)), columns=[*"abc"]).assign(s=1, t=1, u=1)
    matrix = pd.DataFrame([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], [*"abc"], [*"abc"])
    shuffled = eb.VectorShrinker(matrix.iloc[::-1, ::-1], cv=KFold(2).split(table))
    expected = eb.VectorShrinker(matrix.to_numpy(), cv=KFold(2)).fit_transform(table)
    assert_allclose(shuffled.fit_transform(table), expected)
