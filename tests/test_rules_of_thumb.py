"""Each test fails if the one rule of thumb that it names is switched off."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

import sklearn_ebshrink as eb
from benchmarks import auto_counts, coverage, minorities, vectors
from benchmarks.common import quietly
from sklearn_ebshrink._core.data.ordering import in_standard_order
from sklearn_ebshrink._core.data.rows import UserUnits
from sklearn_ebshrink._core.data.sampling import covering_sample
from sklearn_ebshrink._core.tuning.folds import Splits
from sklearn_ebshrink.exceptions import NoiseModelWarning

from .helpers import mse, shrink

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
ONE_PRIOR = eb.CLOSE("averaged", curves=False)


def covered(model, tables):
    return np.mean([coverage.judge(model.fit(X).predict_interval(X), mu)[0] for X, mu in tables])


def test_chance_clusters_in_few_rows_do_not_pay_for_a_component():
    tables = [coverage.simulate(seed, "normal", 15, 3) for seed in range(40)]
    ours, textbook = np.mean(
        [
            [
                mse(shrink(ONE_PRIOR, X), mu),
                mse(np.dot(*coverage.hierarchical_mixture(X, False)[:2]), mu),
            ]
            for X, mu in tables
        ],
        axis=0,
    )
    assert ours < 1.015 * textbook


def test_a_few_zeros_get_no_allowance():
    tables = [coverage.simulate(seed, "exponential", 2000, 3)[0] for seed in range(6)]
    # No mean is negative or zero.
    assert np.mean([ONE_PRIOR.fit(X).predict_lfsr(X) < 0.1 for X in tables]) > 0.87


def test_a_spread_that_is_barely_detected_is_covered():
    tables = [coverage.simulate(seed, "normal", 200, 0.3) for seed in range(30)]
    flat = np.mean([coverage.judge(coverage.hierarchical_normal(X), mu)[0] for X, mu in tables])
    assert covered(ONE_PRIOR, tables) > flat + 0.01


def test_covariates_that_were_fitted_to_noise_give_no_signs():
    found = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        X = np.column_stack([random.normal(size=300), np.ones(300), random.normal(size=(300, 10))])
        found.append((ONE_PRIOR.fit(X).predict_lfsr(X) < 0.1).any())
    assert np.mean(found) < 0.5


def test_the_error_of_a_slope_is_counted_from_where_the_precise_rows_lie():
    random = np.random.default_rng(0)
    sigma, z = np.repeat([0.05, 3], 20), random.normal(np.repeat([0, 5], 20))
    X = np.column_stack([random.normal(10 + z, sigma), sigma, z])
    model = ONE_PRIOR.fit(X)
    near, far = model.posterior([[np.nan, np.inf, z[:20].mean()], [np.nan, np.inf, z.mean()]]).std()
    assert near < far


def test_intervals_allow_for_the_error_of_a_spread_that_follows_sigma():
    tables = []
    for seed in range(15):
        random = np.random.default_rng(seed)
        sigma = random.uniform(0.3, 1.5, 300)
        mu = random.normal(0, np.maximum(3 * (sigma - 0.7), 0.2))
        tables.append((np.column_stack([random.normal(mu, sigma), sigma]), mu))
    assert covered(eb.CLOSE("averaged"), tables) > 0.87


def test_light_components_are_widened_for_a_far_cluster():
    model, errors = eb.NPMLE(0.0, widen_rare=True), []
    for seed in range(6):
        X, mu = minorities.simulate(seed, "a far cluster", "two points", 2000, 40)
        errors.append([mse(shrink(model, X)[:40], mu[:40]), mse(X[:40, 0], mu[:40])])
    assert np.divide(*np.mean(errors, axis=0)) < 0.95


def test_a_new_precise_row_does_not_snap_to_an_atom():
    X, _ = minorities.simulate(0, "far out", "normal", 1000, 0)
    x = np.linspace(-2, 2, 50)
    precise = np.column_stack([x, np.full(50, 0.05)])
    assert np.abs(eb.NPMLE(0.0).fit(X).predict(precise) - x).max() < 0.05


def test_the_copies_of_some_rows_share_their_folds():
    X, _, _ = eb.datasets.make_nest(300, random_state=0)
    rows = in_standard_order(eb.Rows.plain(*np.vstack([X, X[:200], X[:100]]).T))
    for train, test in Splits(eb.Training(rows, UserUnits(), np.ones(600, bool)), 3, 0):
        assert len(test) > 100
        assert not np.isin(test.x, train.x).any()


def test_a_covariate_that_reads_the_noise_only_beside_sigma():
    random = np.random.default_rng(0)
    sigma = random.uniform(0.5, 1.5, 2000)
    x = random.normal(random.normal(0, 0.5, 2000), sigma)
    with pytest.warns(NoiseModelWarning):
        model = eb.AutoShrinker([eb.FayHerriot()]).fit(
            np.c_[x, sigma, random.normal(x + 30 * sigma)]
        )
    assert [each["check"] for each in model.diagnostics_] == ["covariate_and_sigma"]


def test_a_formula_in_x_and_sigma_is_found_though_sigma_is_suspect():
    x, sigma, _ = eb.datasets.make_computed_errors(2000, case="rate_wide", random_state=0).X.T
    model = quietly(eb.AutoShrinker([eb.FayHerriot()]).fit, np.c_[x, sigma, x + 30 * sigma])
    assert [each["check"] for each in model.diagnostics_] == ["formula", "covariate"]


def test_a_sigma_that_varies_for_real_counts_though_the_groups_are_small():
    random = np.random.default_rng(0)
    mu, n = random.normal(size=2000), random.integers(4, 8, 2000)
    sigma = 2 * random.lognormal(0, 0.35, 2000) / np.sqrt(n)
    X = np.column_stack([random.normal(mu, sigma), sigma, n])
    assert eb.StabilizedShrinker(eb.FayHerriot()).fit(X).sigma_weight_ >= 0.75


def test_effects_that_scale_with_the_variance_start_from_other_models():
    random = np.random.default_rng(0)
    true_sigma = np.sqrt(4 / random.chisquare(4, 2000))
    sigma = true_sigma * np.sqrt(random.chisquare(4, 2000) / 4)
    model = eb.ModeratedShrinker(4, se_penalty=100, cv=2)
    scaled = model.fit(np.c_[random.normal(0, 2 * true_sigma), sigma]).weights_
    alike = model.fit(np.c_[random.normal(0, np.hypot(2, true_sigma)), sigma]).weights_
    assert scaled == pytest.approx([0, 0, 0.5, 0, 0.5])
    assert alike == pytest.approx([0, 0.5, 0.5, 0, 0])


def test_a_metric_that_shares_nothing_gets_weights_of_its_own():
    random = np.random.default_rng(0)
    mu = random.normal(random.normal(size=(1500, 1)), 0.3, (1500, 4))
    mu[:, 3] = 4 * random.integers(5, size=1500)
    X = np.hstack([random.normal(mu, 0.7), np.full(mu.shape, 0.7)])
    model = eb.VectorShrinker(cv=2).fit(X)
    together, alone = (
        ((e - mu) ** 2).mean(0) for e in (model.predict(X), vectors.by_column(X, model))
    )
    assert (together < [0.65, 0.65, 0.65, 1.1] * alone).all()


def test_a_row_that_breaks_a_tight_correlation_keeps_most_of_its_values():
    random = np.random.default_rng(0)
    mu = random.normal(random.normal(0, 3, (1000, 1)), 0.1, (1000, 2))
    model = eb.VectorShrinker(cv=2).fit(np.hstack([random.normal(mu, 0.5), np.full(mu.shape, 0.5)]))
    assert model.predict([[1.7, -1.7, 0.5, 0.5]])[0] == pytest.approx([1.7, -1.7], abs=0.5)


def test_the_correlations_of_a_short_table_are_shrunk(monkeypatch):
    X, mu, _ = vectors.simulate(0, "correlation 0.8", n=100)
    cautious = mse(eb.VectorShrinker(cv=2).fit(X).predict(X), mu)
    monkeypatch.setattr("sklearn_ebshrink.vectors._structures._INDEPENDENT_ROWS", 0)
    assert cautious < mse(eb.VectorShrinker(cv=2).fit(X).predict(X), mu)


def test_one_clear_category_is_not_lost_among_alike_ones():
    random = np.random.default_rng(0)
    # The other categories are as alike as can be, so the analysis of variance finds nothing.
    values = random.normal(size=(2000, 20))
    values -= 0.2 * values.mean(axis=1, keepdims=True)
    values[0] += 2
    labels = np.repeat(np.arange(2000), 20)[:, np.newaxis]
    assert eb.ShrinkageEncoder().fit(labels, values.ravel()).transform([[0]]) > 1


def test_a_few_close_replicates_do_not_speak_for_many_single_rows():
    values = np.random.default_rng(0).normal(size=500)
    labels = np.append(np.arange(498), [0, 1])[:, np.newaxis]
    values[-2:] = values[:2] + 0.2
    assert np.ptp(eb.ShrinkageEncoder().fit(labels, values).transform(labels)) == 0


def test_pooled_levels_are_not_taken_for_a_leak_or_bent_to_their_own_rows():
    random = np.random.default_rng(0)
    level = np.append(np.zeros(1500, int), random.integers(1, 150, 500))
    mu = random.normal(size=150)[level]
    table = pd.DataFrame({"x": random.normal(mu), "se": 1.0, "level": level.astype(str)})
    result = eb.shrink(table, estimate="x", se="se", covariates="level")
    assert mse(result.shrunk[:1500], mu[:1500]) < 0.02


def test_pooled_levels_of_middling_size_are_not_taken_for_a_leak():
    random = np.random.default_rng(0)
    level = np.append(random.integers(50, size=8000), random.integers(50, 400, 1000))
    mu = random.normal(0, 2, 400)[level]
    table = pd.DataFrame({"x": random.normal(mu), "se": 1.0, "level": level.astype(str)})
    result = eb.shrink(table, estimate="x", se="se", covariates="level", shrinker=eb.FayHerriot())
    assert mse(result.shrunk, mu) < 0.15


def counts_of(random, rate, size, *covariates):
    return np.column_stack([random.poisson(rate * size), np.full(len(rate), size), *covariates])


def test_the_width_of_a_prior_of_rates_follows_a_covariate():
    random = np.random.default_rng(0)
    shape = np.where((z := random.uniform(size=2000)) < 0.5, 100, 2)
    X = counts_of(random, rate := random.gamma(shape, 1 / shape), 8, z)
    oracle = (shape + X[:, 0]) / (shape + 8)
    assert mse(shrink(eb.AutoCountShrinker(cv=2), X), rate) < 1.15 * mse(oracle, rate)


def test_rare_events_are_fitted_on_more_rows():
    random = np.random.default_rng(0)
    covariates = random.integers(2, size=(5, 100_000))
    rate = 0.002 * np.exp(0.5 * covariates.sum(axis=0))
    model = eb.AutoCountShrinker(cv=2).fit(X := counts_of(random, rate, 1, *covariates))
    expected = PoissonRegressor(alpha=0, tol=1e-8).fit(X[:, 2:], X[:, 0]).predict(X[:500, 2:])
    # Six coefficients from a fifth of these 800 events would be off by 6 / 160 or more.
    assert np.mean((model.predict(X[:500] * [0, 0, 1, 1, 1, 1, 1]) / expected - 1) ** 2) < 0.01


def test_a_sample_holds_the_rows_of_a_rare_category():
    is_rare = np.arange(50_000) % 1000 == 7
    rows = eb.Rows(np.arange(50_000.0), np.ones(50_000), 1.0 * is_rare[:, np.newaxis])
    assert covering_sample(rows, 1000).covariates.sum() == 50


def test_coefficients_come_from_all_rows_though_splines_do_not(monkeypatch):
    random = np.random.default_rng(0)
    sigma, level = random.uniform(0.5, 1.5, 30_000), random.integers(12, size=30_000)
    mu = 2 * sigma + random.normal(size=12)[level]
    X = np.column_stack([random.normal(mu, sigma), sigma, np.eye(12)[level]])
    monkeypatch.setattr("sklearn_ebshrink._core.regression.fitting._MAX_CURVE_ROWS", 1200)
    errors = shrink(eb.CLOSE("normal"), X) - mu
    # Each level has 2,500 rows, and about 200 in the sample.
    assert np.mean((np.bincount(level, errors) / np.bincount(level)) ** 2) < 4 / 2500


def test_a_count_is_not_used_twice_where_it_sways_the_regression():
    tables = []
    for random in map(np.random.default_rng, range(20)):
        covariates = random.normal(size=(6, 25))
        rate = random.gamma(50, 0.02, 25) * np.exp(0.4 * covariates.sum(axis=0))
        tables.append((counts_of(random, rate, 20, *covariates), rate))
    assert covered(eb.AutoCountShrinker(cv=2), tables) > 0.88


def test_ten_rare_counts_keep_the_simplest_prior_and_average_over_its_width(monkeypatch):
    def run():
        table = "binomial", "normal", "One prior, under one event per row", 10
        return np.mean([auto_counts.run(seed, *table) for seed in range(20)], axis=0)

    averaged, _, share_covered = run()
    assert share_covered > 0.9
    monkeypatch.setattr("sklearn_ebshrink.counts._trend_fit._KNOWN_WIDTH", np.inf)
    assert averaged < run()[0]


def test_default_candidates_without_curves_are_weighed_if_they_set_other_rows_apart():
    X, _ = minorities.simulate(7, "a category with a wide spread", "narrow", 4000, 40)
    model = eb.AutoShrinker().fit(X)
    straight, curved = (each.rule_.standard for each in model.estimators_)
    assert not curved.main.location_scale.has_curves
    assert len(curved.groups) > len(straight.groups)
    assert model.weights_[1] > 1 / 2
