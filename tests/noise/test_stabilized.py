import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks import computed_errors
from benchmarks.common import quietly, relative_error
from sklearn_ebshrink._core.mixtures.row_mixtures import RowMixtures
from sklearn_ebshrink.datasets import COMPUTED_ERROR_CASES, make_computed_errors
from sklearn_ebshrink.exceptions import ApproximationWarning, NoiseModelWarning
from sklearn_ebshrink.noise._restoring import RestoredDistribution
from sklearn_ebshrink.preprocessing import ArcsineRate, summarize_groups

from ..helpers import mse, sample, shrink


def quick():
    return eb.StabilizedShrinker(eb.FayHerriot())


def rates(successes, trials):
    x = successes / trials
    return np.column_stack([x, np.sqrt(x * (1 - x) / trials), trials])


@pytest.mark.parametrize("case", COMPUTED_ERROR_CASES)
def test_accuracy_and_coverage(case):
    X, mu = make_computed_errors(case=case, random_state=0)
    model = eb.StabilizedShrinker(eb.CLOSE(smoothing=0.4)).fit(X)
    low, high = model.predict_interval(X).T
    assert mse(model.predict(X), mu) < 1.1 * mse(quietly(shrink, eb.NPMLE(0.4), X[:, :2]), mu)
    # One table's coverage has a standard error of about 1.5%.
    assert np.mean((low <= mu) & (mu <= high)) == pytest.approx(0.9, abs=0.045)


@pytest.mark.parametrize(
    ("case", "formula", "tolerance"),
    [
        ("rate_lognormal", lambda x: x * (1 - x), 1e-3),
        ("poisson_wide", lambda x: x, 1e-6),
        ("correlation", lambda x: (1 - x**2) ** 2, 0.04),
        ("exponential", np.square, 0.1),
    ],
)
def test_the_variance_function_is_found(case, formula, tolerance):
    X, _ = make_computed_errors(case=case, random_state=0)
    x = np.quantile(X[:, 0], [0.1, 0.3, 0.5, 0.7, 0.9])
    assert_allclose(quick().fit(X).variance_function(x), formula(x), tolerance)


def test_rates_agree_with_the_arcsine_transform_and_with_the_exact_posterior():
    X, _ = make_computed_errors(case="rate_wide", random_state=0)
    counts, model = np.column_stack([(X[:, 0] * X[:, 2]).round(), X[:, 2]]), quick().fit(X)
    arcsine = ArcsineRate().fit_transform(counts)
    expected = ArcsineRate.to_rate(eb.FayHerriot().fit(arcsine).predict_interval(arcsine))
    assert_allclose(model.predict_interval(X), expected, atol=2e-3)
    exact = (20 + counts[:, 0]) / (100 + counts[:, 1])
    mean, std = model.predict(X, return_std=True)
    assert np.sqrt(mse(mean, exact)) < 0.004
    assert_allclose(std, np.sqrt(exact * (1 - exact) / (101 + counts[:, 1])), rtol=0.12)


def test_summaries_on_the_users_scale_describe_the_draws():
    X, _ = make_computed_errors(300, case="poisson_wide", random_state=0)
    model = quick().fit(X)
    rows = np.vstack([X[:3], [0, 0, 0.1], [np.nan, np.nan, 0]])
    draws, (mean, std) = model.sample_posterior(rows, 40_000), model.predict(rows, return_std=True)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], rtol=0.02)
    assert_allclose(np.quantile(draws, [0.05, 0.95], axis=1).T, model.predict_interval(rows), 0.02)
    assert_allclose((draws > 9).mean(axis=1), model.predict_exceedance(rows, 9), atol=0.01)
    assert_allclose(model.predict_exceedance(rows, -1), 1)


def test_rows_without_events_are_shrunk_by_their_size():
    model = quick().fit(make_computed_errors(case="rate_wide", random_state=0).X)
    trials = np.array([1.0, 10, 50, 200])
    mean, std = model.predict(rates(0, trials), return_std=True)
    assert (np.diff(mean) < 0).all()
    assert_allclose(mean[:2], 20 / (100 + trials[:2]), atol=0.01)
    assert (std > 0.005).all()
    with pytest.raises(ValueError, match=r"Impossible.*column 0 is -0.5 in row 0"):
        model.predict([[-0.5, 0.1, 10]])


@pytest.mark.parametrize(
    ("a", "b", "unit"), [(1e-12, 3e-12, 1), (-1e12, 5e12, 1e-6), (100, 0, 1e6)]
)
def test_change_of_units(a, b, unit):
    X, _ = make_computed_errors(300, case="rate_lognormal", random_state=0)
    changed = X * [a, abs(a), unit] + [b, 0, 0]
    assert_allclose((shrink(quick(), changed) - b) / a, shrink(quick(), X), atol=1e-5)


@pytest.mark.parametrize("case", ["rate_wide", "poisson_wide"])
def test_the_score_estimates_the_loss(case):
    model = quick().fit(make_computed_errors(1000, case=case, random_state=0).X)
    X, mu = make_computed_errors(200_000, case=case, random_state=1)
    assert -model.score(X) == pytest.approx(mse(model.predict(X), mu), rel=0.05)


def test_a_known_sigma_is_left_alone():
    X, _ = sample(1000)
    assert quick().fit(X).sigma_weight_ == 1
    assert_allclose(shrink(quick(), X), shrink(eb.FayHerriot(), X), atol=1e-8)


def test_skewed_raw_values_with_single_observations():
    random = np.random.default_rng(0)
    mu, sizes = random.gamma(10, 0.1, 2000), random.integers(1, 20, 2000)
    groups = np.repeat(np.arange(2000), sizes)
    summary = summarize_groups(random.exponential(mu[groups]), groups, variance="sample")
    exact = (11 + sizes * summary.X[:, 0]) / (11 + sizes)  # under a similar conjugate prior
    assert mse(shrink(quick(), np.column_stack([summary.X, summary.sizes])), mu) < 1.1 * mse(
        exact, mu
    )


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
def test_rare_events_and_leftover_columns_give_warnings():
    random = np.random.default_rng(0)
    trials = random.integers(5, 100, 1000)
    with pytest.warns(ApproximationWarning, match="CountNPMLE"):
        quick().fit(rates(random.binomial(trials, random.beta(0.5, 30, 1000)), trials))
    X, _ = make_computed_errors(500, random_state=0)
    with pytest.warns(NoiseModelWarning, match="Column 3 shares the random error"):
        quick().fit(np.column_stack([X, X[:, 0] + 2 * X[:, 1]]))


def test_it_is_no_candidate_of_another_estimator():
    with pytest.raises(ValueError, match="reads a column of its own"):
        eb.AutoShrinker([quick()]).fit(sample()[0])


@pytest.mark.parametrize(("name", "limit"), [("upworthy_arms", 0.94), ("baseball2005", 0.36)])
def test_real_rates(name, limit):
    table = computed_errors.rates(name, *computed_errors.RATES[name])
    assert relative_error(eb.StabilizedShrinker(), table, ["n"]) <= limit


def selected(X):
    x = X[:, 0] - 0.2
    return np.column_stack([x, X[:, 2] ** -0.5 * 0.4, X[:, 2]])[
        np.abs(x) * X[:, 2] ** 0.5 > 0.4 * 1.96
    ]


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X[:, :2], "sample sizes that differ"),
        (lambda X: np.column_stack([X[:, :2], np.arange(len(X)) % 2]), "does not fall"),
        (lambda X: np.column_stack([X[:, :2], 1 + np.arange(len(X)) % 7]), "does not fall"),
        (lambda X: np.column_stack([X[:, 0], X[:, 1].round(1), X[:, 2]]), "rounded too coarsely"),
        (lambda X: np.column_stack([X, X[:, 0] * X[:, 2]]), "Column 3 .*random error of x"),
        (selected, "selected for significance"),
    ],
)
def test_tables_that_it_cannot_stabilise(spoil, message):
    X, _ = make_computed_errors(2000, case="rate_wide", random_state=0)
    with pytest.warns(NoiseModelWarning, match=message):
        quick().fit(spoil(X))


def test_moderate_rounding_of_sigma_does_no_harm():
    random = np.random.default_rng(0)
    trials, rate = random.integers(500, 5000, 2000), random.beta(50, 950, 2000)
    X = rates(random.binomial(trials, rate), trials)
    assert mse(shrink(quick(), np.c_[X[:, 0], X[:, 1].round(3), trials]), rate) < 1.02 * mse(
        shrink(quick(), X), rate
    )


@pytest.mark.parametrize("least", range(1, 8))
@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoiseModelWarning")
def test_the_poisson_variance_reaches_zero_at_zero_and_no_sooner(least):
    for most in range(20, 30):
        counts = np.arange(least, most + 1).repeat(3)
        model = eb.StabilizedShrinker(eb.JamesStein()).fit(np.column_stack([counts, counts**0.5]))
        assert model.variance_function([0.05])[0] == pytest.approx(0.05)


def test_what_lies_beyond_a_bound_counts_as_on_it():
    X = eb.datasets.make_computed_errors(500, case="rate_lognormal", random_state=0).X
    rule = eb.StabilizedShrinker(eb.FayHerriot()).fit(X).rule_.standard
    function = rule.stabilizer.function
    at_bound = RowMixtures.normal(function.stabilize(np.zeros(1)), np.array([0.01]))
    assert_allclose(RestoredDistribution(at_bound, function).tails(0.0), [[0, 0.5, 0.5]])
