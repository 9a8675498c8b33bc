"""Properties that must hold on any table, tried on tables that Hypothesis makes up."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from .helpers import SHRINKERS, follows_shifts, label, sample, shrink

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
every_estimator = pytest.mark.parametrize("estimator", SHRINKERS, ids=label)
quick = settings(
    max_examples=10,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)

row = st.tuples(st.floats(-1e6, 1e6, allow_subnormal=False), st.floats(1e-3, 1e3))
tables = st.lists(row, min_size=3, max_size=25).map(np.array)


@every_estimator
@quick
@given(X=tables)
def test_finite_row_wise_and_harmless_to_the_input(estimator, X):
    original = X.copy()
    model = clone(estimator).fit(X)
    result = model.predict(X)
    assert np.isfinite(result).all()
    assert_allclose(model.predict(X[:0:-1]), result[:0:-1], rtol=1e-9, atol=1e-8)
    assert_array_equal(X, original)


@every_estimator
@settings(quick, max_examples=4)  # the contract tests try three more changes of units
@given(
    seed=st.integers(0, 999),
    power=st.floats(-12, 12),
    sign=st.sampled_from([1, -1]),
    shift=st.floats(-50, 50),
)
def test_change_of_units(estimator, seed, power, sign, shift):
    if hasattr(estimator, "regressor"):  # without covariates, its folds hash sigma
        power = 0
    X, _ = sample(30, seed)
    a = sign * 10**power
    b = a * shift * follows_shifts(estimator)
    assert_allclose(
        (shrink(estimator, X * [a, abs(a)] + [b, 0]) - b) / a, shrink(estimator, X), atol=1e-5
    )
