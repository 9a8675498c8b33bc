from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_ebshrink import datasets

from .helpers import mse

GENERATORS = [
    *(partial(datasets.make_nest, prior=p) for p in ("normal", "sparse", "two_point")),
    *(partial(datasets.make_nest_v1, prior=p) for p in ("normal", "uniform", "sparse")),
    *(partial(datasets.make_selection_bias, two_centers=flag) for flag in (False, True)),
    *(partial(datasets.make_weinstein, example=example) for example in "abcdef"),
    *(partial(datasets.make_tan, prior=p) for p in ("homoscedastic", "heteroscedastic")),
]


@pytest.mark.parametrize("make", GENERATORS)
def test_noise_is_as_stated_and_the_oracle_cannot_be_improved(make):
    X, mu, oracle = make(50_000, random_state=0)
    assert np.std((X[:, 0] - mu) / X[:, 1]) == pytest.approx(1, abs=0.02)
    # The error of a posterior mean is uncorrelated with every function of the data.
    for feature in (1, X[:, 0], X[:, 1], oracle):
        terms = (mu - oracle) * feature
        assert abs(terms.mean()) <= 4 * terms.std() / np.sqrt(len(X))
    assert_array_equal(make(20, random_state=3).X, make(20, random_state=3).X)


@pytest.mark.parametrize(
    ("make", "raw", "best"),
    [
        (partial(datasets.make_nest, prior="normal"), 1.022, 0.411),
        (partial(datasets.make_nest, prior="two_point"), 2.171, 0.764),
        (partial(datasets.make_nest_v1, sigma_max=3), 3.591, 0.220),
        (partial(datasets.make_weinstein, example="a"), 0.55, 0.3357),
        (partial(datasets.make_weinstein, example="b"), 0.55, 0.0697),
    ],
)
def test_published_risks(make, raw, best):
    X, mu, oracle = make(300_000, random_state=0)
    assert [mse(X[:, 0], mu), mse(oracle, mu)] == pytest.approx([raw, best], rel=0.015)
