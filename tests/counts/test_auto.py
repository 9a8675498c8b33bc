from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit, softmax
from sklearn.base import clone
from sklearn.model_selection import KFold, RepeatedKFold

from benchmarks.auto_counts import (
    FAMILIES,
    SETTINGS,
    conjugate_fit,
    halves,
    real_errors,
    real_sets,
    run,
    simulate,
)
from sklearn_ebshrink import AutoCountShrinker, decisions
from sklearn_ebshrink.counts._conjugate import LINKS
from sklearn_ebshrink.counts._row_priors import Components
from sklearn_ebshrink.exceptions import NoiseModelWarning

from ..helpers import mse, over, shrink

ONE_WIDTH = Components.centered(np.ones(1), np.array([0.03]), np.ones(1))

model = over([AutoCountShrinker(family) for family in FAMILIES])
PLAIN, RARE, FOLLOWS, _ = SETTINGS


def table(model, setting=FOLLOWS, n=600, shape="normal"):
    return simulate(0, model.family, shape, setting, n)[:2]


@pytest.mark.parametrize("setting", SETTINGS)
def test_near_the_oracle_with_honest_intervals(model, setting):
    runs = [run(0, model.family, shape, setting, 5000) for shape in ("conjugate", "normal")]
    ours, best, covered = np.mean(runs, axis=0)
    assert ours < 1.03 * best
    # With under one event per row, one table shows the spread of the rates only roughly.
    assert covered == pytest.approx(0.9, abs=0.06 if "under one" in setting else 0.03)


def test_a_prior_with_two_peaks_gets_a_free_shape(model):
    ours, best, _ = run(0, model.family, "two points", FOLLOWS, 5000)
    assert ours < 1.03 * best


def test_intervals_cover_on_ten_rows(model):
    tables = [simulate(seed, model.family, "normal", PLAIN, 10)[:2] for seed in range(30)]
    ends = np.vstack([model.set_params(cv=2).fit(X).predict_interval(X) for X, _ in tables])
    rates = np.concatenate([rate for _, rate in tables])
    assert np.mean((ends[:, 0] <= rates) & (rates <= ends[:, 1])) > 0.85


def test_the_conjugate_prior_is_near_maximum_likelihood(model):
    X, rate = table(model, PLAIN, 3000, "conjugate")
    estimate = model.set_params(se_penalty=100).fit(X).predict(X)
    assert_array_equal(model.weights_, [1, 0, 0, 0])
    assert mse(estimate, conjugate_fit(model.family, X)) < 1e-3 * mse(estimate, rate)


def test_the_mean_and_the_score_against_quadrature():
    X, _ = table(model := AutoCountShrinker("binomial"), shape="two points")
    row = X[:1]
    rule = model.fit(X).rule_
    parts = [p.shapes(LINKS["binomial"], row[:, 1], row[:, 2:]) for p in rule.priors]
    weights = np.concatenate(
        [w * p.components.weights for w, p in zip(rule.weights, rule.priors, strict=True)]
    )
    with_error, without = np.concatenate(parts, axis=2)[..., 0].swapaxes(0, 1)

    def moment(power, alpha, beta):
        def joint(p):
            return p**power * stats.binom.pmf(*row[0, :2], p) * stats.beta.pdf(p, alpha, beta)

        return quad(joint, 0, 1, points=[alpha / (alpha + beta)], limit=200)[0]

    shares = weights * [moment(0, *each) for each in with_error.T]
    means = [moment(1, *each) / moment(0, *each) for each in without.T]
    assert model.predict(row) == pytest.approx(np.average(means, weights=shares), rel=1e-3)
    assert model.score(row) == pytest.approx(np.log(shares.sum()), abs=1e-3)


def test_the_summaries_describe_the_draws(model):
    X, _ = table(model, PLAIN, 200)
    rows = np.vstack([X[:3], X[:1], [0, 0]])
    draws = model.fit(X).sample_posterior(rows, 20_000)
    assert not np.array_equal(draws[0], draws[3])
    assert_allclose(model.predict(rows, return_std=True)[1], draws.std(axis=1), rtol=0.1)
    assert_allclose(model.predict_interval(rows), np.quantile(draws, [0.05, 0.95], axis=1).T, 0.05)
    assert_allclose(model.predict_exceedance(rows, 0.13), (draws > 0.13).mean(axis=1), atol=0.02)
    assert decisions.select(model, X, threshold=0.05).any()


def test_the_leaderboard_holds_held_out_likelihoods(model):
    X, _ = table(model, PLAIN, 300)
    board = model.set_params(cv=KFold(3)).fit(X).leaderboard_
    simplest = clone(model).set_params(se_penalty=1e3, cv=2)
    scores = [simplest.fit(X[train]).score(X[test]) for train, test in KFold(3).split(X)]
    assert board["risk"][board["name"] == "conjugate"] == pytest.approx(-np.mean(scores), abs=1e-3)
    assert (np.diff(board["risk"]) >= 0).all()
    assert board["weight"].sum() == pytest.approx(1)


def test_missing_and_blank_rows(model):
    X, _ = table(model)
    odd = np.array([[np.nan, 5, 0], [1, 5, np.nan], [0, 0, np.nan], [0, 0, -1], [np.nan, 0, 1]])
    result = shrink(model, np.vstack([odd, X]))
    assert np.isnan(result[:3]).all()
    assert 0 < result[3] < result[4]
    assert_allclose(result[5:], shrink(model, X))
    with pytest.raises(ValueError, match=r"Infinite values.*column 2"):
        model.fit(np.vstack([X, [1, 5, np.inf]]))


def test_the_order_of_rows_and_the_units_change_nothing():
    X, _ = table(model := AutoCountShrinker())
    expected = shrink(model, X)
    assert_allclose(shrink(model, X[::-1])[::-1], expected)
    assert_allclose(1e6 * shrink(model, X * [1, 1e6, 1e-4] + [0, 0, 3]), expected, rtol=1e-4)


@pytest.mark.parametrize("row", [[9000, 10_000, 0], [2, 30, 9999]], ids=["count", "covariate"])
def test_an_outlier_keeps_its_rate_and_spares_the_rest(model, row):
    X, rate = table(model, "The same, under one event per row", 3000)
    result = shrink(model, np.vstack([X, row]))
    assert result[-1] == pytest.approx(row[0] / row[1], abs=row[0] ** 0.5 / row[1] / 2)
    assert mse(result[:-1], rate) < 1.05 * mse(shrink(model, X), rate)


@pytest.mark.parametrize("setting", [FOLLOWS, RARE])
def test_a_leftover_rate_is_left_out(model, setting):
    X, rate = table(model, setting, 1000)
    frame = pd.DataFrame(X).rename(columns=str).assign(rate=X[:, 0] / X[:, 1])
    with pytest.warns(NoiseModelWarning, match="'rate'"):
        model.fit(frame)
    assert model.diagnostics_[0]["columns"] == ["rate"]
    assert mse(model.predict(frame), rate) < 1.03 * mse(shrink(model, X), rate)


def test_counts_with_too_little_noise_get_a_warning(model):
    size = np.arange(100, 400)
    with pytest.warns(NoiseModelWarning, match="vary less"):
        model.fit(np.column_stack([size // 10, size]))


def test_many_small_categories(model):
    random = np.random.default_rng(0)
    category, size = random.integers(60, size=300), random.integers(1, 50, 300)
    rate = expit(random.normal(-2, 1.5, 60))[category]
    count = random.binomial(size, rate)
    X = np.column_stack([count, size, np.eye(60)[category]])
    assert mse(shrink(model, X), rate) < 0.5 * mse(count / size, rate)


def test_rows_with_a_coded_covariate_get_their_own_level():
    random = np.random.default_rng(0)
    z, coded = random.normal(size=2000), np.arange(2000) < 200
    rate = 2 * np.exp(z / 2)
    X = np.column_stack([random.poisson(rate), np.ones(2000), np.where(coded, -999, z)])
    model = AutoCountShrinker().fit(X)
    assert model.predict(X[coded]).mean() == pytest.approx(rate[coded].mean(), rel=0.1)
    assert mse(model.predict(X[~coded]), rate[~coded]) < 0.03


def test_no_events_at_all(model):
    # Pooling all 500 trials gives an upper limit of 0.006.
    assert 0.006 <= model.fit([[0, 50]] * 10).predict_interval([[0, 50]])[0, 1] < 0.03


def test_rates_that_pile_up_at_both_ends():
    random = np.random.default_rng(0)
    rate, trials = random.beta(0.3, 0.3, 2000), random.integers(1, 30, 2000)
    X = np.column_stack([random.binomial(trials, rate), trials])
    low, high = AutoCountShrinker("binomial").fit(X).predict_interval(X).T
    assert np.mean((low <= rate) & (rate <= high)) == pytest.approx(0.9, abs=0.03)


def test_ahead_of_one_prior_on_batting():
    ours, *others = real_errors(*real_sets(4)["Baseball 2005"])[0]
    assert ours < min(others)


def test_ahead_of_one_prior_on_melanoma(real_data):
    X = real_data("mmmec")[["deaths", "expected", "uvb"]].to_numpy(float)
    ours, *others = real_errors("poisson", [halves("poisson", X, seed) for seed in range(4)])[0]
    assert ours < min(others)


def test_the_probabilities_of_all_counts_sum_to_one():
    model = AutoCountShrinker("binomial", cv=2).fit([[1, 9], [4, 9], [2, 9], [7, 9]])
    assert sum(np.exp(model.score([[count, 9]])) for count in range(10)) == pytest.approx(1)


def test_the_error_of_the_trend_does_not_count_a_row_twice():
    """Beside the hierarchical model, with the location integrated out by quadrature."""
    random = np.random.default_rng(0)
    size = np.full(8, 400.0)
    count = random.poisson(size * random.gamma(400, 1 / 400, 8))
    model = AutoCountShrinker(se_penalty=100).fit(X := np.column_stack([count, size]))
    prior = model.rule_.priors[0]
    rule = replace(model.rule_, priors=(replace(prior, components=ONE_WIDTH),))
    shape, means = ONE_WIDTH.widths[0] ** -2, np.exp(np.linspace(-0.3, 0.3, 601))[:, np.newaxis]
    logs = stats.nbinom.logpmf(count, shape, shape / (shape + size * means)).sum(axis=1)
    exact = softmax(logs) @ ((shape + count) / (shape / means + size))
    slopes = [np.polyfit(count / size, each, 1)[0] for each in (rule.distribution(X).mean(), exact)]
    assert_allclose(*slopes, rtol=0.02)


def test_a_small_table_draws_its_folds_again():
    X = table(AutoCountShrinker(), PLAIN, 100)[0]
    X[:, 1] += np.linspace(0, 0.5, 100)
    X = X[np.argsort(-X[:, 1])]  # the order in which folds are drawn
    folds = RepeatedKFold(n_splits=5, n_repeats=3, random_state=0)
    assert_allclose(*(AutoCountShrinker(cv=cv).fit(X).leaderboard_["risk"] for cv in (5, folds)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(5))
def test_few_overdispersed_rows_for_each_coefficient_keep_their_mean_rate(seed):
    random = np.random.default_rng(seed)
    exposure = random.uniform(5, 20, 10)
    count = random.poisson(exposure * random.gamma(0.5, 2, 10))
    X = np.column_stack([count, exposure, random.normal(size=(10, 2))])
    rates = AutoCountShrinker("poisson", cv=2).fit(X).predict(X)
    assert_allclose(rates @ exposure, count.sum(), rtol=0.2)
