"""The score, and scikit-learn's searches over wide grids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline

import sklearn_ebshrink as eb
from benchmarks import counts, tuning
from benchmarks.common import quietly
from benchmarks.tuning_tables import Task
from sklearn_ebshrink.metrics import sure, sure_scorer

from .helpers import sample

TABLES = ["Normal means", "Half of them rounded", "Each row twice", "Batting seasons"]


def check_picks(runs):
    """Column 0 is the best in the grid, column 1 the built-in search, and the rest are picks."""
    runs = np.array(runs)
    assert (runs[:, 2:] < 1).all()
    assert (runs[:, 2:].mean(axis=0) < 1.1 * runs[:, 0].mean()).all()


@pytest.mark.parametrize("method", ["`NEST`, linear kernel", "`PooledTweedie`"])
def test_every_search_picks_near_the_best_of_a_wide_grid(method):
    check_picks([tuning.errors(0, method, t, ["Grid", "Randomized", "Halving"]) for t in TABLES])


@pytest.mark.parametrize("method", ["`NEST`", "`TableShrinker` with `PooledTweedie`"])
def test_a_grid_search_through_other_estimators(method):
    check_picks([tuning.errors(0, method, table, ["Grid"]) for table in TABLES[1:3]])


def test_a_search_keeps_a_kernel_that_falls_gently_between_two_modes():
    check_picks([tuning.errors(s, "`PooledTweedie`", "Two far points", ["Grid"]) for s in range(4)])


def test_no_search_on_25_rows_ends_worse_than_raw():
    for seed in range(30):
        random = np.random.default_rng(seed)
        mu, sigma = random.normal(size=25), random.uniform(0.5, 1.5, 25)
        task = Task(np.column_stack([random.normal(mu, sigma), sigma]), mu)
        best, _, picked = quietly(tuning.METHODS["`NEST`"].errors, task, ["Grid"])
        assert picked < 1 or best > 1, seed


def test_a_search_where_a_few_rows_hold_most_of_the_error():
    check_picks([tuning.errors(seed, "`NEST`", "Lognormal sigma", ["Grid"]) for seed in range(12)])


def test_plain_sure_is_what_misleads_a_search():
    errors = tuning.errors(0, "`PooledTweedie`", "Each row twice", ["Grid", "Grid, plain SURE"])
    assert errors[2] < 1 < errors[3]


def test_searches_over_other_families_with_each_row_twice():
    runs = []
    for family, (*_, target, unshrunk) in counts.FAMILIES.items():
        X, parameter = counts.simulate(family, 250, 0)
        X = np.tile(X, (2, 1))
        task = Task(X, np.tile(target(parameter), 2), raw=unshrunk(*X.T))
        method = tuning.Method(eb.ExponentialFamilyNEST(family), tuning.WIDE)
        runs.append(method.errors(task, ["Grid"]))
    check_picks(runs)


@pytest.mark.parametrize("model", [eb.JamesStein(), eb.GroupLinear(), eb.FayHerriot(), eb.NPMLE()])
def test_the_score_of_a_rule_that_never_falls_is_sure(model):
    X, _ = sample(600)
    model.fit(X[:400])
    assert model.score(X[400:]) == pytest.approx(sure_scorer(model, X[400:]))


def test_the_score_of_a_narrow_kernel_takes_the_absolute_slope():
    X, _ = sample(400)
    model, (x, sigma) = eb.PooledTweedie(0.05).fit(X[:200]), X[200:].T
    below, at, above = (model.predict(np.c_[x + step, sigma]) for step in (-1e-6, 0, 1e-6))
    slope = (above - below) / 2e-6
    assert (slope < -1).any()
    expected = np.mean((at - x) ** 2 + sigma**2 * (2 * np.abs(slope) - 1))
    assert -model.score(X[200:]) == pytest.approx(expected, rel=1e-4)


def estimates():
    return sample(120)[0]


def events():
    return np.column_stack([np.random.default_rng(0).poisson(5, 120), np.ones(120)])


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (eb.JamesStein(), estimates),
        (eb.AutoCountShrinker("poisson"), events),
        (eb.ExponentialFamilyNEST(), events),
        (eb.VectorShrinker(), lambda: np.hstack(np.split(sample(240)[0], 2))[:, [0, 2, 1, 3]]),
        (eb.TableShrinker(estimate="x", se="se"), lambda: tuning.as_frame(estimates())),
    ],
)
def test_a_weight_of_two_scores_a_row_twice(model, table):
    X, weights = table(), np.arange(120) % 3
    repeated = np.repeat(np.arange(120), weights)
    expected = model.fit(X).score(X.iloc[repeated] if isinstance(X, pd.DataFrame) else X[repeated])
    assert model.score(X, sample_weight=weights) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 2], "shape"), (-np.ones(120), "negative in row 0"), (np.zeros(120), "zero in all")],
)
def test_bad_weights_of_the_score(weights, message):
    with pytest.raises(ValueError, match=message):
        eb.JamesStein().fit(estimates()).score(estimates(), sample_weight=weights)


def test_weights_are_routed_to_the_score():
    X, weights = estimates(), np.arange(120.0)
    expected = [
        -np.average(sure(eb.JamesStein().fit(X[train]), X[test]), weights=weights[test])
        for train, test in KFold().split(X)
    ]
    with config_context(enable_metadata_routing=True):
        wanting = eb.JamesStein().set_score_request(sample_weight=True)
        scores = cross_validate(wanting, X, params={"sample_weight": weights})["test_score"]
        assert_allclose(scores, expected)
        for model in (wanting, eb.JamesStein()):
            assert make_pipeline(model).fit(X).score(X) == eb.JamesStein().fit(X).score(X)
        search = GridSearchCV(make_pipeline(eb.GroupLinear()), {"grouplinear__n_bins": [1, 2]})
        assert np.isfinite(search.fit(X).best_score_)
