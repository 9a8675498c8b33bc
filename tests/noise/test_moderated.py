import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_ebshrink as eb
from benchmarks.common import quietly
from sklearn_ebshrink._core.likelihoods.student import Student
from sklearn_ebshrink.datasets import make_replicates
from sklearn_ebshrink.exceptions import NoiseModelWarning
from sklearn_ebshrink.preprocessing import summarize_groups

from ..helpers import mse, sample, shrink


def quick(df=None):
    return eb.ModeratedShrinker(df, cv=2)


@pytest.mark.parametrize(("df", "tolerance"), [(4, 0.06), (8, 0.02), (100, 0.01)])
def test_the_nodes_give_the_t_density(df, tolerance):
    x = np.linspace(0, stats.t.isf(1e-4, df), 50)
    weights, scales = Student().normals(
        eb.Rows(x, np.ones(50), np.empty((50, 0)), df=np.full(50, df))
    )
    logs = np.log((weights * stats.norm.pdf(x, 0, scales)).sum(axis=0))
    assert_allclose(logs, stats.t.logpdf(x, df), atol=tolerance)


@pytest.mark.parametrize(("prior_df", "df"), [(4, 2), (20, 4), (4, 10)])
def test_near_the_oracle_with_honest_signs(prior_df, df):
    X, mu, oracle = make_replicates(df=df, prior_df=prior_df, random_state=0)
    model = quick().fit(X)
    estimate, lfsr = model.predict(X), model.predict_lfsr(X)
    assert mse(estimate, mu) < 1.05 * mse(oracle, mu)
    wrong = (np.sign(estimate) != np.sign(mu))[lfsr < 0.05]
    assert len(wrong) > 20
    assert stats.binom.sf(wrong.sum() - 1, len(wrong), 0.05) > 0.05


@pytest.mark.parametrize("name", ["equal_df", "unequal_df", "trend"])
def test_the_variances_prior_is_limmas(reference, name):
    table = reference(f"limma_{name}")
    sigma = np.sqrt(table["var"])
    x = np.random.default_rng(0).normal(0, 2 + sigma)
    X = np.column_stack([x, sigma, table.df, table.filter(["covariate"])])
    model = quick().fit(X)
    assert model.prior_df_ == pytest.approx(table.df_prior[0], rel=1e-7)
    assert_allclose(model.prior_sigma(X) ** 2, table.var_prior, rtol=1e-7)
    assert_allclose(model.moderated_sigma(X) ** 2, table.var_post, rtol=1e-7)


def test_the_score_is_unbiased_with_two_degrees_of_freedom():
    model = quick().fit(make_replicates(1000, df=2, prior_df=8, random_state=0).X)
    X, mu, _ = make_replicates(60_000, df=2, prior_df=8, random_state=1)
    errors = eb.metrics.sure(model, X) - (model.predict(X) - mu) ** 2
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(X))


def test_effects_that_grow_with_the_variance():
    random = np.random.default_rng(0)
    sd = np.sqrt(4 / random.chisquare(4, 3000))
    mu = sd * random.normal(0, 1.5, 3000)
    X = np.column_stack([random.normal(mu, sd), sd * np.sqrt(random.chisquare(4, 3000) / 4)])
    model = quick(4).fit(X)
    assert model.leaderboard_["name"][0] == "student_scaled"
    assert mse(model.predict(X), mu) < mse(quietly(shrink, eb.AutoShrinker(cv=2), X), mu)
    low, high = model.predict_interval(X).T
    assert np.mean((low <= mu) & (mu <= high)) == pytest.approx(0.9, abs=0.03)


def test_one_df_for_all_rows_or_none():
    X = make_replicates(200, random_state=0).X
    assert_allclose(shrink(quick(4), X[:, :2]), shrink(quick(), X))
    with pytest.warns(NoiseModelWarning, match="no degrees of freedom"):
        model = quick().fit(X := sample()[0])
    assert_allclose(model.moderated_sigma(X), X[:, 1])


def test_groups_of_any_size_with_equal_values():
    random = np.random.default_rng(0)
    mu, sizes = random.normal(3, 0.7, 1500), random.integers(1, 12, 1500)
    groups = np.repeat(np.arange(1500), sizes)
    summary = summarize_groups(random.normal(mu[groups]).round(), groups, variance="sample")
    X = np.column_stack([summary.X, summary.df])
    model = quick().fit(X)
    assert (X[:, 1] == 0).sum() > 100
    assert_allclose(np.median(model.moderated_sigma(X)[sizes == 1]), np.sqrt(13 / 12), rtol=0.1)
    known = np.column_stack([X[:, 0], np.sqrt(13 / 12 / sizes)])
    assert mse(model.predict(X), mu) < 1.05 * mse(shrink(eb.FayHerriot(), known), mu)


@pytest.mark.parametrize(
    "leftover",
    [
        lambda x, s: x / s,
        lambda x, s: abs(x / s) > 2.776,
        lambda x, s: x - 2.776 * s,
        lambda x, s: s * np.sqrt(3),
        lambda x, s: s**2,
    ],
)
def test_a_leftover_column_moves_neither_means_nor_variances(leftover):
    X = make_replicates(1000, prior_df=20, random_state=0).X
    with pytest.warns(NoiseModelWarning, match="Column 3 shares the random error"):
        result = shrink(quick(), np.column_stack([X, leftover(*X.T[:2])]))
    assert_allclose(result, shrink(quick(), X), atol=1e-6)


def test_sigmas_that_are_only_rounding_error_do_not_bend_the_prior():
    X = make_replicates(500, prior_df=20, random_state=0).X
    expected = quick().fit(X[3:]).prior_df_
    X[:3, 1] = 1e-16
    assert quick().fit(X).prior_df_ == pytest.approx(expected)


def test_without_any_degrees_of_freedom_there_is_nothing_to_fit():
    with pytest.raises(ValueError, match="at least 3 usable rows"):
        quick().fit(np.column_stack([sample()[0], np.zeros(200)]))


def test_the_share_of_error_removed_does_not_depend_on_the_units():
    X, mu, _ = eb.datasets.make_replicates(2000, df=10, prior_df=20, random_state=0)
    X, mu = X * [100, 100, 1], 100 * mu
    model = eb.ModeratedShrinker(cv=2).fit(X)
    removed = 1 - mse(model.predict(X), mu) / mse(X[:, 0], mu)
    assert model.error_reduction_ == pytest.approx(removed, abs=0.08)
