import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from benchmarks.baseball import subsets
from benchmarks.common import read, relative_error
from sklearn_ebshrink import NEST, BrownGreenshtein, GroupedTweedie, PooledTweedie, ScaledTweedie
from sklearn_ebshrink.datasets import make_selection_bias
from sklearn_ebshrink.metrics import sure

from ..helpers import exact_predictions, sample, shrink


def kernel_score(x, width):
    gaps = x - x[:, np.newaxis]
    kernel = norm.pdf(gaps, scale=width)
    return (kernel * gaps).sum(axis=1) / width**2 / kernel.sum(axis=1)


def test_pooled_and_scaled_formulas():
    X, _ = sample()
    x, sigma = X.T
    pooled = x + sigma**2 * kernel_score(x, 0.5 * np.sqrt(np.mean(sigma**2)))
    assert_allclose(shrink(PooledTweedie(0.5, clip=False), X), pooled)
    assert_allclose(
        shrink(ScaledTweedie(0.5, clip=False), X), x + sigma * kernel_score(x / sigma, 0.5)
    )


def test_groups_are_pooled_rules_on_equal_shares():
    X, _ = sample()
    result = shrink(GroupedTweedie(0.5, 4, clip=False), X)
    for members in np.argsort(X[:, 1]).reshape(4, -1):
        assert_allclose(result[members], shrink(PooledTweedie(0.5, clip=False), X[members]))
    assert_allclose(shrink(GroupedTweedie(n_groups=1), X), shrink(PooledTweedie(), X))


def test_equal_sigmas_make_all_four_rules_agree():
    X = np.column_stack([sample()[0][:, 0], np.full(200, 0.8)])
    for model in (NEST(0.5), ScaledTweedie(0.5), GroupedTweedie(0.5, 5)):
        assert_allclose(shrink(model, X), shrink(PooledTweedie(0.5), X))


def test_the_search_scores_each_pair_and_finds_the_groups():
    X, _, _ = make_selection_bias(600, two_centers=True, random_state=0)
    split = [(np.arange(400), np.arange(400, 600))]
    model = GroupedTweedie([0.5, 0.9], [1, 2, 5], algorithm="exact", cv=split).fit(X)
    settings = model.cv_results_["params"]
    refits = [GroupedTweedie(**each, algorithm="exact").fit(X[:400]) for each in settings]
    assert_allclose(
        model.cv_results_["mean_test_score"], [-sure(m, X[400:]).mean() for m in refits]
    )
    assert model.n_groups_ > 1


@pytest.mark.parametrize("make", [PooledTweedie, ScaledTweedie, GroupedTweedie])
def test_binned_is_close_to_exact(make):
    X, _ = sample(3000)
    X[0, 0] = 1e6
    binned = make().fit(X)
    difference = binned.predict(X) - exact_predictions(binned, X, X)
    assert np.sqrt(np.mean((difference / X[:, 1]) ** 2)) < 0.005


def test_brown_greenshtein_formula():
    X, _ = sample()
    x, variance, expected = X[:, 0], X[:, 1] ** 2, []
    for own_x, own in zip(x, variance, strict=True):
        near = 1.25 * own > variance
        spread = 1.25 * np.maximum(own, variance[near]) - variance[near]
        kernel = norm.pdf(x[near], own_x, np.sqrt(spread))
        expected.append(own_x + own * np.average((x[near] - own_x) / spread, weights=kernel))
    assert_allclose(shrink(BrownGreenshtein(0.5, clip=False), X), expected)


@pytest.mark.parametrize("bandwidth", [0.4, 1.0])
def test_binned_brown_greenshtein_is_near_the_exact(bandwidth):
    X, _ = sample(3000)
    X[0, 0] = 1e4
    binned, exact = (
        shrink(BrownGreenshtein(bandwidth, algorithm=a), X) for a in ("binned", "exact")
    )
    gaps = np.abs(binned - exact) / X[:, 1]
    assert np.mean(gaps) < 0.01
    assert gaps[0] < 0.01


def test_brown_greenshtein_on_the_published_row():
    ours = [relative_error(BrownGreenshtein(0.5), part) for part in subsets(read("baseball2005"))]
    assert_allclose(ours, [0.508, 0.212, 0.372], atol=0.005)


def test_brown_greenshtein_states_its_limit():
    with pytest.raises(ValueError, match="limited to 100,000 rows"):
        BrownGreenshtein().fit(sample(100_001)[0])
