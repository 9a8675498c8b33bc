import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold

import sklearn_ebshrink as eb
from sklearn_ebshrink.datasets import make_nest, make_weinstein
from sklearn_ebshrink.metrics import sure

from ..helpers import in_order_of_sigma, mse, sample, shrink

CANDIDATES = [eb.JamesStein(), eb.NEST(0.7, 0.3), eb.NPMLE(0.0), eb.AdaptiveShrinkage()]


def held_out(X):
    """Each candidate's shift and bound on SURE for each row, through the public methods."""
    shifts, risks = np.empty((2, len(CANDIDATES), len(X)))
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        for index, candidate in enumerate(CANDIDATES):
            fitted = clone(candidate).fit(X[train])
            shifts[index, test] = fitted.predict(X[test]) - X[test, 0]
            rest = shifts[index, test] ** 2 - X[test, 1] ** 2
            risks[index, test] = rest + np.abs(sure(fitted, X[test]) - rest)
    return shifts, risks


@pytest.mark.parametrize("seed", range(3))
def test_weights_and_leaderboard_against_a_slow_version(seed):
    X = in_order_of_sigma(sample(100, seed)[0])
    shifts, risks = held_out(X)

    def risk(weights):
        return np.mean((weights @ shifts) ** 2 + weights @ (risks - shifts**2))

    on_simplex = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(risk, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=on_simplex, tol=1e-14)
    model = eb.AutoShrinker(CANDIDATES, se_penalty=0).fit(X)
    assert_allclose(model.weights_, best.x, atol=1e-4)
    assert model.risk_ == pytest.approx(best.fun)
    assert model.error_reduction_ == pytest.approx(1 - best.fun / np.mean(X[:, 1] ** 2))
    assert_allclose(model.predict(X), model.weights_ @ [shrink(each, X) for each in CANDIDATES])

    order, board = np.argsort(risks.mean(axis=1)), model.leaderboard_
    assert_array_equal(
        board["name"], np.array(["jamesstein", "nest", "npmle", "adaptiveshrinkage"])[order]
    )
    assert_allclose(board["risk"], risks.mean(axis=1)[order])
    assert_allclose(
        board["difference_se"], (risks[order] - risks[order[0]]).std(axis=1, ddof=1) / 10
    )
    assert_array_equal(board["weight"], model.weights_[order])


@pytest.mark.parametrize("prior", ["normal", "sparse", "two_point"])
def test_near_the_oracle(prior):
    X, mu, oracle = make_nest(prior=prior, random_state=0)
    assert mse(shrink(eb.AutoShrinker(), X), mu) < 1.01 * mse(oracle, mu)


def test_a_mean_that_depends_on_sigma():
    X, mu, _ = make_weinstein(example="c", random_state=0)
    assert mse(shrink(eb.AutoShrinker(), X), mu) < mse(shrink(eb.GroupLinear(), X), mu)


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
def test_few_rows_lean_on_the_first_candidate():
    def weight_of_first(n):
        draws = (make_nest(n, prior="two_point", random_state=seed).X for seed in range(8))
        model = eb.AutoShrinker([eb.FayHerriot(), eb.NPMLE(0.0)])
        return np.mean([model.fit(X).weights_[0] for X in draws])

    assert weight_of_first(15) > 0.5 > weight_of_first(400)


def test_covariates_go_to_the_candidates_that_use_them():
    X, _ = sample(estimator=eb.FayHerriot())
    model = eb.AutoShrinker([eb.FayHerriot(), eb.NEST(0.7, 0.3)]).fit(X)
    parts = [model.estimators_[0].predict(X), model.estimators_[1].predict(X[:, :2])]
    assert_allclose(model.predict(X), model.weights_ @ parts)
    assert_allclose(parts[0], shrink(eb.FayHerriot(), X))


def test_posterior_methods_follow_the_candidates():
    assert hasattr(eb.AutoShrinker([eb.FayHerriot(), eb.NPMLE()]), "predict_lfsr")
    model = eb.AutoShrinker(CANDIDATES).fit(sample()[0])
    assert not hasattr(model, "predict_lfsr")
    with pytest.raises(ValueError, match="needs a posterior"):
        model.predict([[1, 1]], return_std=True)


def test_nested_parameters_and_repeated_names():
    model = eb.AutoShrinker([("fh", eb.FayHerriot()), eb.NPMLE(0.0), eb.NPMLE(0.5)])
    search = GridSearchCV(model, {"fh__method": ["ml"], "npmle-2__smoothing": [0.3]}, cv=2)
    best = search.fit(sample()[0]).best_estimator_
    assert (best.estimators_[0].method, best.estimators_[2].smoothing_) == ("ml", 0.3)
    assert model.get_params()["fh__method"] == "reml"
    with pytest.raises(ValueError, match="Invalid parameter 'other"):
        model.set_params(other__tol=1)


@pytest.mark.parametrize("estimators", [[], [Ridge()], eb.NPMLE()])
def test_bad_candidates(estimators):
    with pytest.raises(ValueError, match="estimators"):
        eb.AutoShrinker(estimators).fit(sample()[0])


def test_a_large_table_is_weighed_on_a_sample_with_any_splitter():
    X, mu, oracle = make_nest(120_000, prior="two_point", random_state=0)
    X[0] = np.nan
    model = eb.AutoShrinker([eb.FayHerriot(), eb.NPMLE(0.0)], cv=KFold(2)).fit(X)
    assert model.weights_[1] > 0.95
    assert mse(model.predict(X[1:]), mu[1:]) < 1.005 * mse(oracle[1:], mu[1:])


@pytest.mark.parametrize("step", [1, 2, 3])
def test_coarse_rounding(step):
    random = np.random.default_rng(0)
    mu = random.normal(size=3000)
    X = np.column_stack([step * np.round(random.normal(mu) / step), np.ones(3000)])
    assert mse(shrink(eb.AutoShrinker(), X), mu) < 1.05 * mse(shrink(eb.FayHerriot(), X), mu)


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
def test_intervals_allow_for_estimated_coefficients():
    random = np.random.default_rng(0)
    Z, sigma = random.normal(size=(600, 60)), random.uniform(0.5, 1.5, 600)
    mu = Z.sum(axis=1) + 0.3 * random.normal(size=600)
    X = np.column_stack([random.normal(mu, sigma), sigma, Z])
    low, high = eb.AutoShrinker().fit(X).predict_interval(X).T
    assert np.mean((low <= mu) & (mu <= high)) > 0.8
    saturated = np.column_stack([X[:30, :2], np.eye(30)])
    assert_allclose(eb.AutoShrinker().fit(saturated).predict(saturated, True)[1], sigma[:30], 0.1)


def test_a_candidate_is_replaced_or_dropped_by_name():
    given = [("a", eb.NPMLE()), eb.FayHerriot(), eb.JamesStein()]
    model = eb.AutoShrinker(given).set_params(a=eb.NEST(), a__bandwidth=0.7, jamesstein="drop")
    assert model.get_params()["a"].bandwidth == 0.7
    fitted = clone(model).fit(sample()[0]).estimators_
    assert [type(each) for each in fitted] == [eb.NEST, eb.FayHerriot]
    assert isinstance(given[0][1], eb.NPMLE)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, lambda d: np.c_[*d.values()]])
def test_the_fitted_candidates_take_the_same_table(make):
    X, _ = sample(estimator=eb.FayHerriot())
    table = make(dict(zip(["x", "se", "z"], X.T, strict=True)))
    linear, constant = eb.AutoShrinker([eb.FayHerriot(), eb.JamesStein()]).fit(table).estimators_
    assert_allclose(linear.predict(table), shrink(eb.FayHerriot(), X))
    assert_allclose(constant.predict(table), shrink(eb.JamesStein(), X[:, :2]))
