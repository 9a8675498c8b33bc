"""The contract of every normal-means estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_ebshrink.exceptions import IgnoredColumnsWarning
from sklearn_ebshrink.metrics import sure

from .helpers import SHRINKERS, fitted, follows_shifts, over, sample, shrink, shrunk

estimator = over(SHRINKERS)
with_covariates = over([e for e in SHRINKERS if e._uses_covariates and not hasattr(e, "regressor")])
without_covariates = over([e for e in SHRINKERS if not e._uses_covariates])
# With an estimated sigma, SURE has another form, which has its own test.
continuous = over([e for e in SHRINKERS if not getattr(e, "preserve_sign", hasattr(e, "df"))])


def test_shapes_names_and_untouched_input(estimator):
    X, _ = sample(estimator=estimator)
    original = X.copy()
    column = estimator.fit_transform(X)
    assert column.shape == (200, 1)
    assert_array_equal(column[:, 0], estimator.predict(X))
    assert list(estimator.get_feature_names_out()) == ["x0_shrunk"]
    assert_array_equal(X, original)


def test_a_row_does_not_depend_on_its_batch(estimator):
    estimator = fitted(estimator, sample(estimator=estimator)[0])
    X, _ = sample(30, seed=1, estimator=estimator)
    alone = [estimator.predict(row[np.newaxis])[0] for row in X]
    assert_allclose(alone, estimator.predict(X), atol=1e-10)


@pytest.mark.parametrize(("a", "b"), [(1e-12, 3e-12), (1e12, -5e12), (-2.5, 100)])
def test_change_of_units(estimator, a, b):
    X, _ = sample(estimator=estimator)
    b = b if follows_shifts(estimator) else 0
    changed = X.copy()
    changed[:, 0], changed[:, 1] = a * X[:, 0] + b, abs(a) * X[:, 1]
    assert_allclose((shrink(estimator, changed) - b) / a, shrunk(estimator, X), atol=1e-6)


def test_sure_uses_the_true_slope(continuous):
    continuous = fitted(continuous, sample(estimator=continuous)[0])
    X, _ = sample(50, seed=1, estimator=continuous)
    step = np.zeros(X.shape[1])
    step[0] = 1e-6
    slope = (continuous.predict(X + step) - continuous.predict(X - step)) / 2e-6
    expected = (continuous.predict(X) - X[:, 0]) ** 2 + X[:, 1] ** 2 * (2 * slope - 1)
    assert_allclose(sure(continuous, X), expected, atol=1e-5)


def test_held_out_sure_is_unbiased_and_the_score_bounds_it(estimator):
    estimator = fitted(estimator, sample(estimator=estimator)[0])
    X, mu = sample(40_000, seed=1, estimator=estimator)
    risks = sure(estimator, X)
    error = risks - (estimator.predict(X) - mu) ** 2
    assert abs(error.mean()) < 4 * error.std() / 200
    score, plain = estimator.score(X[:100]), -risks[:100].mean()
    is_kernel = type(estimator).__module__.startswith("sklearn_ebshrink.kernel")
    assert score == pytest.approx(plain) or (is_kernel and score < plain)


def test_unused_columns_give_a_warning(without_covariates):
    X, _ = sample()
    with pytest.warns(IgnoredColumnsWarning, match="ignores the 2 column"):
        result = shrink(without_covariates, np.column_stack([X, X]))
    assert_array_equal(result, shrunk(without_covariates, X))


def test_collinear_and_badly_scaled_covariates(with_covariates):
    X, _ = sample(estimator=with_covariates)
    group = np.eye(3)[np.arange(200) % 3]
    lean = np.column_stack([X, group[:, :2]])
    full = np.column_stack([X[:, :-1], 1e9 + 1e3 * X[:, -1], 1e-9 * group, np.full(200, 0.1)])
    assert_allclose(shrink(with_covariates, full), shrink(with_covariates, lean), atol=1e-5)
