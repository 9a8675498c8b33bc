from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import norm, rankdata
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_ebshrink as eb
from benchmarks.decisions import mostly_zeros
from sklearn_ebshrink import decisions
from sklearn_ebshrink.decisions import _ranking, rank, s_values, select

from .helpers import sample

X = sample(300)[0]
MODEL = eb.SpikeSlab().fit(X)


def test_s_values_by_their_definition():
    table = np.vstack([X[:20], X[:3], [np.nan, 1]])
    lfsr = MODEL.predict_lfsr(table)
    expected = [lfsr[lfsr <= own].mean() for own in lfsr[:-1]]
    assert_allclose(s_values(MODEL, table), [*expected, np.nan])


def test_s_values_are_ashrs(reference):
    table = reference("ashr_normal")

    class Stored:
        def predict_lfsr(self, X):
            return X.lfsr.to_numpy()

    assert_allclose(s_values(Stored(), table), table.svalue, atol=1e-8)


@pytest.mark.parametrize("direction", ["above", "below", "either"])
@pytest.mark.parametrize("threshold", [0, 1.5])
def test_select_finds_the_largest_set(direction, threshold):
    table = X[:10]
    not_above = MODEL.prior_.posterior_cdf(*table.T, threshold)
    not_below = 1 - MODEL.prior_.posterior_cdf(*table.T, threshold - 1e-12)
    mistakes = {"above": not_above, "below": not_below, "either": np.minimum(not_above, not_below)}
    subsets = (list(each) for size in range(1, 11) for each in combinations(range(10), size))
    largest = max(len(each) for each in subsets if mistakes[direction][each].mean() <= 0.15)
    chosen = select(MODEL, table, threshold, direction, max_fdr=0.15)
    assert chosen.sum() == largest
    assert mistakes[direction][chosen].mean() <= 0.15


def test_counts_and_pipelines():
    counts = np.array([[5, 100], [20, 100], [50, 100], [80, 100], [np.nan, 100]])
    model = make_pipeline(FunctionTransformer(np.fliplr), eb.CountNPMLE("binomial", 0.5))
    model.fit(table := counts[:, ::-1])
    assert list(select(model, table, 0.35)) == [False, False, True, True, False]
    assert list(select(model, table, 0.35, "below")) == [True, True, False, False, False]
    with pytest.warns(UserWarning, match="Every rate counts as above zero"):
        select(model, table)
    assert_allclose(rank(model, table).expected, [4, 3, 2, 1, np.nan], atol=0.01)


@pytest.mark.parametrize("make", [np.asarray, pd.DataFrame, pl.DataFrame, np.ndarray.tolist])
def test_ranks_against_brute_force(make):
    table, model = X[:12], eb.FayHerriot().fit(X)
    mean, std = model.predict(table, return_std=True)
    draws = rankdata(-np.random.default_rng(1).normal(mean, std, (40_000, 12)), axis=1)
    table = make(table)
    if make is pl.DataFrame:
        model.fit(make(X))
    ranks = rank(model, table, top=3, n_samples=8000)
    assert_allclose(ranks.expected, draws.mean(axis=0), atol=0.12)
    assert_allclose(ranks.top_probability, (draws <= 3).mean(axis=0), atol=0.03)
    assert_allclose(ranks.interval, np.quantile(draws, [0.05, 0.95], axis=0).T, atol=1)
    assert ranks.top_probability.sum() == pytest.approx(3)
    beaten = norm.cdf((mean - mean[:, None]) / np.hypot(std, std[:, None])).sum(axis=1)
    assert_allclose(ranks.expected, beaten + 0.5, atol=0.12)


def test_a_large_table_is_ranked_like_a_small_one_ties_included(monkeypatch):
    table, mu = mostly_zeros(0, 600)
    model = eb.SpikeSlab().fit(table)
    joint = rank(model, table, top=5)
    monkeypatch.setattr(_ranking, "_MAX_JOINT_ROWS", 100)
    monkeypatch.setattr(_ranking, "_POOLED_DRAWS", 300_000)
    pooled = rank(model, table, top=5)
    assert_allclose(pooled.expected, joint.expected, atol=25)
    assert_allclose(pooled.top_probability, joint.top_probability, atol=0.06)
    assert np.abs(pooled.interval - joint.interval).mean() < 6
    truth = rankdata(-mu - 1e-9 * np.random.default_rng(0).random(600))
    for best, worst in (joint.interval.T, pooled.interval.T):
        assert np.mean((best <= truth) & (truth <= worst)) == pytest.approx(0.9, abs=0.04)


def test_the_same_seed_gives_the_same_ranks():
    assert_array_equal(rank(MODEL, X[:9]).expected, rank(MODEL, X[:9]).expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: select(MODEL, X, direction="up"), "direction must be"),
        (lambda: select(MODEL, X, max_fdr=5), "max_fdr must be"),
        (lambda: rank(MODEL, X, top=0), "top must be"),
        (lambda: rank(eb.JamesStein().fit(X), X), "has sample_posterior.*got JamesStein"),
        (lambda: s_values(eb.CountNPMLE(), X), "has predict_lfsr"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_true_zero_is_not_below_zero():
    random = np.random.default_rng(0)
    mu = random.normal(0, 4, 1000) * (random.random(1000) < 0.2)
    X = np.column_stack([random.normal(mu), np.ones(1000)])
    chosen = select(eb.SpikeSlab().fit(X), X, direction="below", max_fdr=0.05)
    assert chosen.sum() > 30
    assert np.mean(mu[chosen] >= 0) < 0.15


def test_outside_selects_both_tails():
    random = np.random.default_rng(0)
    mu = random.normal(0, 1, 3000)
    model = eb.FayHerriot().fit(X := np.column_stack([random.normal(mu, 0.3), np.full(3000, 0.3)]))
    chosen = decisions.select(model, X, 1, "outside", max_fdr=0.1)
    assert np.mean(abs(mu[chosen]) <= 1) == pytest.approx(0.1, abs=0.03)
    assert np.mean(mu[chosen] < 0) == pytest.approx(0.5, abs=0.06)
    with pytest.raises(ValueError, match="at least 0"):
        decisions.select(model, X, -1, "outside")


def test_the_best_of_each_pair_against_the_normal_formula():
    random = np.random.default_rng(0)
    table = {"x": random.normal(0, np.hypot(2, se := random.uniform(0.5, 2, 2400))), "se": se}
    table["pair"] = np.tile(np.arange(1200).astype(str), 2)
    table["x"][0], table["x"][[1, 1201]], table["se"][[1, 1201]] = np.nan, 3, 0
    model = eb.TableShrinker(estimate="x", se="se", shrinker=eb.FayHerriot()).fit(table)
    chance, loss = decisions.best(model, table, "pair")
    mean, std = (each.reshape(2, -1)[:, 2:] for each in model.predict(table, return_std=True))
    gap, spread = mean - mean[::-1], np.hypot(*std)
    expected = spread * stats.norm.pdf(gap / spread) - gap * stats.norm.sf(gap / spread)
    assert_allclose(chance.reshape(2, -1)[:, 2:], stats.norm.cdf(gap / spread), atol=0.04)
    assert_allclose(loss.reshape(2, -1)[:, 2:], expected, atol=0.13)
    assert_allclose(chance[[0, 1200, 1, 1201]], [np.nan, 1, 0.5, 0.5])
    assert np.nansum(decisions.best(model, table, n_samples=50).probability) == pytest.approx(1)
    with pytest.raises(ValueError, match="a label for each of 2400 rows"):
        decisions.best(model, table, ["a", "b"])


@pytest.mark.parametrize("top", [5, 3000, 9000])
def test_a_large_table_is_ranked_as_by_brute_force(top):
    random, n = np.random.default_rng(0), 5000
    sigma = np.r_[np.zeros(20), 10 ** random.uniform(-2, 1, n - 20)]
    table = np.column_stack([random.normal(random.normal(size=n), sigma), sigma])
    table[-1] = 30, 1
    model = eb.AutoShrinker([eb.CLOSE("normal", curves=False)]).fit(table)
    ranks, posterior = rank(model, table, top=top), model.posterior(table)
    brute = rankdata(-posterior.sample(1000, random_state=1), axis=0)
    # The error of a mean of the brute force's draws, and that of the table of all rows' values.
    error = 5 * brute.std(axis=1) / np.sqrt(1000) + 0.002 * n
    assert (np.abs(ranks.expected - brute.mean(axis=1)) < error + brute.std(axis=1) / 10).all()
    inside = (ranks.interval[:, :1] <= brute) & (brute <= ranks.interval[:, 1:])
    assert inside[sigma > 0.1].mean() == pytest.approx(0.9, abs=0.01)
    assert inside[sigma == 0].mean() > 0.85
    assert ranks.top_probability.sum() == pytest.approx(min(top, n), rel=0.02)
    assert ranks.expected[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("top", [1000, 4500])
def test_the_top_is_filled_when_most_rows_tie(top):
    random = np.random.default_rng(0)
    mu = random.normal(0, 4, 5000) * (random.random(5000) < 0.03)
    table = np.column_stack([random.normal(mu), np.ones(5000)])
    ranks = rank(eb.SpikeSlab().fit(table), table, top=top, n_samples=200)
    assert ranks.top_probability.sum() == pytest.approx(top, rel=0.01)


@pytest.mark.parametrize("coverage", [0.5, 0.99])
@pytest.mark.parametrize("n_joint", [300, 50], ids=["all rows drawn", "most rows pooled"])
def test_a_rank_interval_holds_the_coverage_asked_for(coverage, n_joint, monkeypatch):
    monkeypatch.setattr(_ranking, "_MAX_JOINT_ROWS", n_joint)
    monkeypatch.setattr(_ranking, "_POOLED_DRAWS", 300_000)
    model = eb.FayHerriot().fit(X)
    draws = rankdata(-model.posterior(X).sample(4000, random_state=1), axis=0)
    best, worst = np.hsplit(rank(model, X, coverage=coverage).interval, 2)
    assert np.mean((best <= draws) & (draws <= worst)) == pytest.approx(coverage, abs=0.02)
