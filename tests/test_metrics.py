import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_ebshrink import NEST
from sklearn_ebshrink.metrics import relative_tse, sure, sure_scorer, total_squared_error

from .helpers import sample


def test_scorer_sees_through_pipelines_and_searches():
    X, _ = sample()
    swapped = make_pipeline(FunctionTransformer(np.fliplr), NEST(0.5, 0.3))
    scores = cross_val_score(swapped, X[:, ::-1], scoring=sure_scorer)
    assert_allclose(scores, cross_val_score(NEST(0.5, 0.3), X, scoring=sure_scorer))
    search = GridSearchCV(NEST(0.5, 0.3), {"bandwidth": [0.5]}).fit(X)
    assert_allclose(sure(search, X), sure(NEST(0.5, 0.3).fit(X), X))
    with pytest.raises(ValueError, match="got StandardScaler"):
        sure(StandardScaler(), X)


def test_total_squared_error_is_unbiased():
    X, mu = sample(100_000)
    total = total_squared_error(X[:, 0], mu + 0.5, sigma_test=X[:, 1])
    assert total / len(X) == pytest.approx(0.25, abs=0.02)


def test_relative_tse_uses_the_same_rows_above_and_below():
    ratio = relative_tse([0, 0, 0], [2, np.nan, 9], sigma_test=[1, 1, np.inf], x=[3, 5, 9])
    assert ratio == 3 / 8


@pytest.mark.parametrize(
    ("sigma", "message"), [([1, -1], "row 1"), ([1], "inconsistent"), ([np.nan] * 2, "No row")]
)
def test_bad_second_measurements(sigma, message):
    with pytest.raises(ValueError, match=message):
        total_squared_error([1, 2], [1, 2], sigma_test=sigma)


def test_no_ratio_to_a_raw_error_that_is_not_positive():
    with pytest.raises(ValueError, match="too noisy"):
        relative_tse([0, 0], [3, 3], sigma_test=[1, 1], x=[0.5, 0.5])
