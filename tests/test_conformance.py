"""scikit-learn's own checks, and its tools working with our estimators."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks

import sklearn_ebshrink as eb
from sklearn_ebshrink.metrics import sure_scorer

from .helpers import SHRINKERS, fitted, in_order_of_sigma, over, sample, shrunk

# The checks feed plain arrays, so `tests/tables` runs those that need no data on it.
CHECKED_APART = {eb.TableShrinker}
estimator = over(SHRINKERS)
QUICK = [
    eb.AutoCountShrinker(cv=2),
    eb.ShrinkageEncoder(),
    eb.VectorShrinker(),
    eb.CountNPMLE(cv=2),
    eb.ExponentialFamilyNEST(cv=2),
    *(make(cv=2) for make in (eb.NEST, eb.GroupedTweedie, eb.NPMLE, eb.CLOSE)),
    eb.AutoShrinker(cv=2),
    eb.ModeratedShrinker(cv=2),
    eb.TruncatedShrinker(),
    eb.SharedControlShrinker(),
    eb.RegressorShrinker(shrinker=eb.FayHerriot(), cv=2),
]
# One of each class. Options change the numbers, which other tests cover, so these are quick ones.
CHECKED = list({type(each): each for each in [*reversed(SHRINKERS), *QUICK]}.values())


# The checks feed arbitrary columns, of which the estimators rightly warn.
@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.IgnoredColumnsWarning")
@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.ApproximationWarning")
@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoiseModelWarning")
@parametrize_with_checks(CHECKED)
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "transformer",
    [eb.preprocessing.ArcsineRate(), eb.preprocessing.ProportionDifference()],
    ids=str,
)
def test_count_transformers_fail_only_the_checks_whose_tables_are_no_counts(transformer):
    results = check_estimator(transformer, on_fail=None)
    assert sum(result["status"] == "passed" for result in results) > 20
    for error in (result["exception"] for result in results if result["status"] == "failed"):
        reasons = f"{error} {error.__cause__}"
        assert re.search("(?i)more successes than trials|Columns 0 to 3 hold", reasons), reasons


def test_every_public_estimator_is_checked():
    public = {getattr(eb, name) for name in eb.__all__} - {eb.BaseShrinker}
    classes = {
        item for item in public if isinstance(item, type) and issubclass(item, BaseEstimator)
    }
    assert classes <= {type(checked) for checked in CHECKED} | CHECKED_APART


def test_pipeline_and_column_transformer(estimator):
    X, _ = sample()
    frame = pd.DataFrame({"name": "a", "spread": X[:, 1] ** 2, "effect": X[:, 0]})
    to_sigma = FunctionTransformer(lambda t: t.assign(spread=np.sqrt(t.spread)))
    steps = [("shrink", make_pipeline(to_sigma, estimator), ["effect", "spread"])]
    assert_allclose(ColumnTransformer(steps).fit_transform(frame)[:, 0], shrunk(estimator, X))


def test_cross_val_score_without_y(estimator):
    X, _ = sample()
    expected = [clone(estimator).fit(X[train]).score(X[test]) for train, test in KFold(2).split(X)]
    assert_allclose(cross_val_score(estimator, X, cv=2), expected)


def test_grid_search_agrees_with_the_built_in_search():
    X = in_order_of_sigma(sample()[0])
    grid = {"bandwidth": [0.4, 0.6, 0.9], "sigma_bandwidth": [0.1, 0.3]}
    folds = KFold(5, shuffle=True, random_state=0)
    outer = GridSearchCV(eb.NEST(), grid, scoring=sure_scorer, cv=folds).fit(X)
    inner = eb.NEST(**grid, se_penalty=0).fit(X)
    for key in ("mean_test_score", "std_test_score", "split3_test_score", "rank_test_score"):
        assert_allclose(inner.cv_results_[key], outer.cv_results_[key])
    assert inner.best_params_ == outer.best_params_
    assert inner.best_score_ == pytest.approx(outer.best_score_)


@pytest.mark.parametrize(("library", "name"), [(pd, "pandas"), (pl, "polars")])
def test_set_output(estimator, library, name):
    X, _ = sample()
    frame = library.DataFrame({"effect": X[:, 0], "se": X[:, 1]})
    result = estimator.set_output(transform=name).fit_transform(frame)
    assert isinstance(result, library.DataFrame)
    assert list(result.columns) == ["effect_shrunk"]
    assert_allclose(result["effect_shrunk"], shrunk(estimator, X))
    assert isinstance(estimator.predict(frame), np.ndarray)


def test_pickle_keeps_the_fit_and_clone_drops_it(estimator):
    X, _ = sample(estimator=estimator)
    estimator = fitted(estimator, X)
    expected = estimator.predict(X)
    assert_array_equal(pickle.loads(pickle.dumps(estimator)).predict(X), expected)
    with pytest.raises(NotFittedError):
        clone(estimator).predict(X)
