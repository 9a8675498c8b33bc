"""What scikit-learn's users expect of input, routing, threads and warnings."""

import pickle
import threading
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_ebshrink as eb
from sklearn_ebshrink import exceptions
from sklearn_ebshrink._core.utils.parallel import own_threads
from sklearn_ebshrink.preprocessing import ArcsineRate, summarize_groups

from .helpers import SHRINKERS, over, sample

estimator = over(SHRINKERS)
reader = over([eb.FayHerriot(), eb.CountNPMLE("binomial", 0.5), ArcsineRate()])
COUNTS = {"x": [1.0, 30, 12, 45, 3], "n": [40.0, 50, 40, 60, 70]}


class Memorizer(eb.BaseShrinker):
    _uses_covariates = True

    def _fit_rule(self, data):
        self.rows_ = data.rows


@pytest.mark.parametrize("model", [eb.FayHerriot(), eb.CountNPMLE("binomial", 0.5)])
def test_a_pipeline_scores_with_routing_on(model):
    X = sample()[0] if isinstance(model, eb.FayHerriot) else pd.DataFrame(COUNTS)
    expected = model.fit(X).score(X)
    with config_context(enable_metadata_routing=True):
        assert make_pipeline(model).fit(X).score(X) == expected
        with pytest.raises(ValueError, match="sample_weight"):
            make_pipeline(model).score(X, sample_weight=np.ones(len(X)))


def test_a_search_over_a_pipeline_works_with_routing_on():
    grid = {"dummyshrinker__strategy": ["mean", "identity"]}
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(eb.DummyShrinker()), grid).fit(sample()[0])
    assert search.best_params_ == {"dummyshrinker__strategy": "identity"}


def test_overlapping_threads_leave_blas_as_it_was():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with own_threads():
            first_in.set()
            second_in.wait(10)
        first_out.set()

    def second():
        first_in.wait(10)
        with own_threads():
            second_in.set()
            first_out.wait(10)

    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        with own_threads():
            assert blas_threads() == {1}
        threads = [threading.Thread(target=work) for work in (first, second)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert blas_threads() == before


def _masked(X):
    return np.ma.masked_equal(np.nan_to_num(X, nan=-999).astype(int), -999)


def _with_na(X):
    return np.where(np.isnan(X), pd.NA, X)


@pytest.mark.parametrize(
    "spell",
    [
        _masked,
        lambda X: list(_masked(X)),
        _with_na,
        lambda X: pd.DataFrame(_with_na(X)),
        lambda X: _with_na(X).tolist(),
    ],
)
def test_masked_entries_and_na_are_missing(reader, spell):
    X = np.column_stack(list(COUNTS.values()))
    if isinstance(reader, eb.FayHerriot):
        X[:, 1] /= 10
    X[0, 0] = np.nan
    assert_array_equal(reader.fit_transform(spell(X)), reader.fit_transform(X))
    assert np.isnan(reader.transform(spell(X))[0, 0])


@pytest.mark.parametrize("spell", [_masked, lambda values: pd.Series(_with_na(values))])
def test_functions_take_masked_entries_and_na_as_missing(spell):
    values, groups = np.array([np.nan, 1, 2, 4, 7]), [0, 0, 0, 1, 1]
    calls = [
        lambda v: summarize_groups(v, groups).X,
        lambda v: eb.metrics.total_squared_error(v, np.zeros(5), sigma_test=np.ones(5)),
        partial(eb.MixturePrior(1, 0, 1).posterior_mean, sigma=1),
        ArcsineRate.to_rate,
    ]
    for call in calls:
        assert_array_equal(call(spell(values)), call(values))
    with pytest.raises(ValueError, match="missing labels"):
        summarize_groups(groups, spell(values))


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
def test_a_fit_shares_no_memory_with_its_input(estimator):
    # These rows are in standard units already, so nothing has to be computed from them.
    X = sample(31, estimator=estimator)[0]
    X[:, 0], X[:, 1] = np.linspace(-1, 1, 31) ** 3 * np.linspace(5, 9, 31), 1
    before = pickle.dumps(estimator.fit(X))
    X[:] = 7
    assert pickle.dumps(estimator) == before


def test_a_subclass_may_keep_its_rows():
    X = np.array([[-1.0, 1, 5], [0, 1, 6], [2, 1, 7]])
    kept = Memorizer().fit(X).rows_
    assert not any(np.shares_memory(X, column) for column in kept.columns().values())


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.array(COUNTS["x"]), r"one table.*np\.column_stack"),
        (pd.Series(COUNTS["x"]), r"one table.*np\.column_stack"),
        (COUNTS, "not a dict"),
        (pl.DataFrame(COUNTS).cast({"n": pl.Int32}).cast({"n": pl.Date}), r"Dates.*column 1"),
        (pd.DataFrame(COUNTS).assign(bin=pd.cut(range(5), 2)), r"Objects.*column 2 \('bin'\)"),
        (pl.LazyFrame(COUNTS), r"X\.collect\(\)"),
        (pa.table(COUNTS | {"city": list("abcde")}), r"Text.*column 2 \('city'\) is 'a' in row 0"),
        (pa.table(COUNTS | {"n": [-1] * 5}), r"Negative.*column 1 \('n'\) is -1"),
        (
            pd.DataFrame(COUNTS | {"day": pd.date_range("2020-01-01", periods=5)}),
            r"Dates.*column 2 \('day'\).*in row 0.*number of days",
        ),
    ],
)
def test_tables_that_cannot_be_read_get_the_fix(reader, X, message):
    with pytest.raises(ValueError, match=message):
        reader.fit(X, COUNTS["n"])


def test_an_empty_covariate_is_named():
    with pytest.raises(ValueError, match=r"5 of the rows are missing in column 2 \('z'\).*drop it"):
        eb.NPMLE().fit(pd.DataFrame(COUNTS).assign(z=np.nan))


def test_sure_sees_through_a_frozen_estimator():
    X, _ = sample()
    model = eb.FayHerriot().fit(X)
    assert_allclose(eb.metrics.sure(FrozenEstimator(model), X), eb.metrics.sure(model, X))


@pytest.mark.parametrize(
    ("model", "X", "category"),
    [
        (eb.JamesStein(), sample(estimator=eb.NPMLE())[0], exceptions.IgnoredColumnsWarning),
        (eb.FayHerriot(), sample()[0] * [0.01, 1], exceptions.NoSignalWarning),
        (eb.NPMLE(0.1, max_iter=1), sample()[0], ConvergenceWarning),
        (eb.AutoShrinker([eb.NPMLE(0.1, max_iter=1)], n_jobs=2), sample()[0], ConvergenceWarning),
        (eb.ExponentialFamilyNEST(), [[0, 1], [1, 2], [0, 3]], exceptions.ApproximationWarning),
        (
            eb.RegressorShrinker(KNeighborsRegressor(), eb.FayHerriot()),
            sample(estimator=eb.NPMLE())[0],
            exceptions.IgnoredWeightsWarning,
        ),
    ],
)
def test_warnings_point_at_the_caller(model, X, category):
    for call in (model.fit, model.fit_transform, make_pipeline(model).fit):
        with pytest.warns(category) as caught:
            call(X)
        assert {warning.filename for warning in caught} == {__file__}
