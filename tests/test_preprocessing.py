import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from sklearn_ebshrink import FayHerriot
from sklearn_ebshrink.preprocessing import ArcsineRate, ProportionDifference, summarize_groups

from .helpers import mse


def test_arcsine_noise_is_as_stated_and_rates_come_back():
    successes = np.random.default_rng(0).binomial(60, 0.2, 100_000)
    x, sigma = ArcsineRate().fit_transform(np.column_stack([successes, np.full(100_000, 60)])).T
    assert x.std() == pytest.approx(sigma[0], rel=0.02)
    assert ArcsineRate.to_rate(x.mean()) == pytest.approx(0.2, abs=0.001)
    assert_array_equal(ArcsineRate.to_rate([-0.1, 2]), [0, 1])


def test_difference_noise_is_as_stated_and_never_zero():
    random = np.random.default_rng(0)
    counts = np.tile([0, 200, 0, 80], (50_000, 1))
    counts[:, ::2] = random.binomial([200, 80], [0.4, 0.25], (50_000, 2))
    x, sigma = ProportionDifference().fit_transform(counts).T
    assert [x.mean(), x.std()] == pytest.approx([0.15, sigma.mean()], rel=0.02)
    edges = ProportionDifference().fit_transform([[0, 5, 0, 5], [5, 5, 1, 1], [0, 0, 1, 2]])
    assert (edges[:2, 1] > 0).all()
    assert edges[2, 1] == np.inf


@pytest.mark.parametrize(
    ("transformer", "groups"), [(ArcsineRate(), 1), (ProportionDifference(), 2)]
)
def test_a_pipeline_with_covariates_and_empty_rows(transformer, groups):
    random = np.random.default_rng(0)
    z = random.normal(size=100)
    frame = pd.DataFrame(
        {"s0": random.binomial(80, 1 / (1 + np.exp(-z - random.normal(size=100)))), "n0": 80}
    )
    frame = (frame.assign(s1=20, n1=50) if groups == 2 else frame).assign(z=z)
    frame.loc[0, ["s0", "n0"]] = 0
    pipeline = make_pipeline(transformer, FayHerriot()).set_output(transform="pandas").fit(frame)
    assert list(pipeline[0].transform(frame).columns) == ["x", "sigma", "z"]
    shrinker = pipeline[-1]
    assert shrinker.coef_[0] > 0.1
    assert pipeline.predict(frame)[0] == pytest.approx(
        shrinker.intercept_ + shrinker.coef_[0] * z[0]
    )


@pytest.mark.parametrize(
    ("transformer", "row", "message"),
    [
        (ArcsineRate(), [3, 2], "More successes.*column 0 is 3 in row 0"),
        (ProportionDifference(), [1, 2, 5, 4], "More successes.*column 2 is 5 in row 0"),
        (ProportionDifference(), [1, 2, 3], "minimum of 4"),
        (ArcsineRate(), [-1, 2], "Negative values"),
    ],
)
def test_impossible_counts(transformer, row, message):
    with pytest.raises(ValueError, match=message):
        transformer.fit([row])


def test_pooled_summary_against_pandas():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"value": random.normal(size=60), "group": random.choice(list("abcdefgh"), 60)}
    )
    frame.loc[60], frame.loc[61], frame.loc[62] = [2.0, "one"], [np.nan, "none"], [np.nan, "a"]
    X, labels = summarize_groups(frame.value, frame.group, variance="pooled")
    by_group = frame.groupby("group").value.agg(["mean", "var", "count"])
    freedom = (by_group["count"] - 1).clip(lower=0)
    pooled = (by_group["var"] * freedom).sum() / freedom.sum()
    assert list(labels) == list(by_group.index)
    assert_allclose(X, np.column_stack([by_group["mean"], np.sqrt(pooled / by_group["count"])]))


def test_moderated_variances_are_near_those_under_the_true_prior():
    random = np.random.default_rng(0)
    sizes, variances = random.integers(1, 8, 20_000), 2 * 6 / random.chisquare(6, 20_000)
    groups = np.repeat(np.arange(20_000), sizes)
    values = random.normal(0, np.sqrt(variances[groups]))
    squares = pd.Series(values).groupby(groups).var(ddof=0) * sizes
    estimated = summarize_groups(values, groups).X[:, 1] ** 2 * sizes
    assert np.sqrt(mse(estimated / ((12 + squares) / (5 + sizes)), 1)) < 0.03


def test_a_group_of_equal_values_still_has_noise():
    X, _ = summarize_groups([0.1, 0.1, 0.1, 1, 2, 5, 9, 3, 3.1], [0, 0, 0, 1, 1, 2, 2, 3, 3])
    assert X[0, 1] > 0.01


@pytest.mark.parametrize(
    ("values", "groups", "message"),
    [
        ([1, 2], [0, 1], "cannot be estimated"),
        ([1, 2, np.inf], [0, 0, 1], "infinite in row 2"),
        ([1, 2, 3], [0, 0, np.nan], "missing labels"),
        ([1, 2, 3], ["a", "a", None], "missing labels"),
        ([1, 2, 3], ["a", "a", np.nan], "missing labels"),
        ([1, 2, 3], [0, 0], "inconsistent"),
    ],
)
def test_bad_groups(values, groups, message):
    with pytest.raises(ValueError, match=message):
        summarize_groups(values, groups)


def test_sizes_and_degrees_of_freedom():
    values, groups = [1, 3, 5, np.nan, 2, 2, 2], list("aabcddd")
    summary = pickle.loads(pickle.dumps(summarize_groups(values, groups, variance="sample")))
    X, labels = summary
    assert_array_equal([summary.sizes, summary.df], [[2, 1, 0, 3], [1, 0, 0, 2]])
    assert_allclose(X, [[2, 1], [5, 0], [np.nan, np.inf], [2, 0]])
    assert list(labels) == list("abcd")


def test_groups_of_equal_values_count_in_the_prior():
    random = np.random.default_rng(0)
    groups = np.repeat(np.arange(2000), random.integers(2, 12, 2000))
    summary = summarize_groups(random.random(len(groups)) < 0.05, groups)
    variances = summary.X[:, 1] ** 2 * summary.sizes
    assert np.average(variances, weights=summary.df) == pytest.approx(0.05 * 0.95, rel=0.1)
    assert variances.min() > 0.02
