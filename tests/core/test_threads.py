"""Threads over blocks of rows: who may limit them, and that no result shows them."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from joblib import Parallel, cpu_count, delayed
from numpy.testing import assert_array_equal
from sklearn import config_context, get_config
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_limits

import sklearn_ebshrink as eb
from sklearn_ebshrink._core.utils.parallel import in_threads, map_blocks, own_threads

pytestmark = pytest.mark.skipif(cpu_count() < 2, reason="needs two cores")


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2):
        yield


def uses_threads(n_jobs=None):
    def ident(_):
        time.sleep(0.02)
        return threading.get_ident()

    return len(set(in_threads(ident, range(4), n_jobs))) > 1


def test_blocks_go_to_threads_unless_someone_limits_them():
    assert uses_threads()
    assert uses_threads(-1)
    assert not uses_threads(1)
    with own_threads():  # as in a fit, which holds BLAS to one thread
        assert uses_threads()
    with own_threads(1):
        assert not uses_threads(2)
    for api in ("blas", None):
        with threadpool_limits(1, user_api=api):
            assert not uses_threads()


def test_workers_start_no_threads_of_their_own():
    assert not any(in_threads(lambda _: uses_threads(), range(2)))
    assert not any(Parallel(2, backend="threading")(delayed(uses_threads)() for _ in range(2)))


def test_a_thread_has_its_callers_settings_and_reports_its_error():
    with config_context(assume_finite=True), np.errstate(divide="raise"):
        assert all(
            in_threads(lambda _: time.sleep(0.02) or get_config()["assume_finite"], range(4))
        )
        with pytest.raises(FloatingPointError):
            map_blocks(lambda block: 1 / block, np.arange(-5.0, 5), size=2)


def test_results_do_not_depend_on_the_number_of_threads():
    random, n = np.random.default_rng(0), 70_000
    z, se, group = random.normal(size=n), random.uniform(0.5, 1.5, n), np.arange(n) % 11_000
    x = random.normal(z + random.standard_t(3, n) + z[group], se)
    table, X = {"x": x, "se": se, "z": z, "group": group}, np.column_stack([x, se])

    def results():
        for roles in ({"covariates": "z"}, {"groups": "group"}):
            yield from eb.shrink(table, estimate="x", se="se", **roles).values()
        yield from eb.decisions.rank(eb.FayHerriot().fit(X), X, n_samples=300)
        yield eb.ShrinkageEncoder().fit_transform(group[:, np.newaxis], x)

    with threadpool_limits(1):
        alone = list(results())
    for ours, expected in zip(results(), alone, strict=True):
        assert_array_equal(ours, expected)


def test_a_users_regressor_stays_in_the_callers_thread():
    callers = set()

    class Recording(LinearRegression):
        def predict(self, X):
            callers.add(threading.get_ident())
            return super().predict(X)

    X = np.abs(np.random.default_rng(0).normal(size=(150_000, 3))) * [9, 1, 1]
    model = eb.AutoShrinker([eb.RegressorShrinker(Recording(), eb.FayHerriot())], cv=2).fit(X[:300])
    model.predict(X, return_std=True)
    eb.decisions.rank(model, X[:5000], n_samples=10)
    assert callers == {threading.get_ident()}


def test_a_call_may_outlive_the_main_thread():
    script = """
import threading
from sklearn_ebshrink._core.utils.parallel import in_threads
work = lambda: threading.main_thread().join() or print(in_threads(abs, [-1, -2]))
threading.Thread(target=work).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "[1, 2]\n", run.stderr
