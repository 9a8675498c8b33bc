"""The check of the noise model, and what AutoShrinker does about it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

import sklearn_ebshrink as eb
from benchmarks import computed_errors
from benchmarks.common import quietly, relative_error
from benchmarks.computed_errors import warns
from sklearn_ebshrink._core.noise.dispersion import around_curve
from sklearn_ebshrink.datasets import COMPUTED_ERROR_CASES, make_computed_errors
from sklearn_ebshrink.exceptions import ApproximationWarning, NoiseModelWarning
from sklearn_ebshrink.preprocessing import ArcsineRate

from ..helpers import SHRINKERS, mse, over, sample, shrink

learner = over(
    [e for e in SHRINKERS if not isinstance(e, eb.DummyShrinker | eb.StabilizedShrinker)]
)


def results_table(n=2000):
    random = np.random.default_rng(0)
    real = random.normal(size=n)
    mu = random.normal(0, 0.5, n) * (random.random(n) < 0.4) + 0.3 * real
    sigma = random.uniform(0.1, 0.6, n)
    return pd.DataFrame({"x": random.normal(mu, sigma), "se": sigma, "real": real}), mu


def test_dispersion_against_a_regression_in_each_bin():
    X = sample(160)[0]
    rows = eb.Rows.plain(*X[np.argsort(X[:, 1])].T)
    expected = [
        np.polyfit(rows.sigma[part], rows.x[part], 1, w=1 / rows.sigma[part], full=True)[1][0]
        for count in (1, 4, 16)
        for part in np.split(np.arange(160), count)
    ]
    overall, by_bin = around_curve(rows, rows.sigma, [rows.sigma])
    assert_allclose(by_bin.squares, expected)
    assert_allclose(overall.df, [158, 152, 128])


def test_every_estimator_warns(learner):
    X = pd.DataFrame(make_computed_errors(300, random_state=0).X[:, :2], columns=["rate", "se"])
    with pytest.warns(NoiseModelWarning, match=r"olumn 1 \('se'\).*StabilizedShrinker"):
        learner.fit(X)


@pytest.mark.parametrize("case", COMPUTED_ERROR_CASES)
def test_the_default_does_as_well_as_one_prior(case):
    X, mu = make_computed_errors(case=case, random_state=0)
    with pytest.warns(NoiseModelWarning, match="no longer lets the typical true value depend"):
        model = eb.AutoShrinker(cv=2).fit(X[:, :2])
    one_prior = quietly(shrink, eb.NPMLE(cv=2), X[:, :2])
    assert mse(model.predict(X[:, :2]), mu) < 1.1 * mse(one_prior, mu)
    assert np.isnan([model.risk_, model.error_reduction_]).all()
    assert [each["columns"] for each in model.diagnostics_] == [[1]]


@pytest.mark.parametrize("case", ["rate_lognormal", "poisson_wide"])
@pytest.mark.parametrize("rounded", [lambda X: X.round(3), lambda X: (100 * X).round(2)])
def test_a_formula_shows_through_rounding(case, rounded):
    X = make_computed_errors(500, case=case, random_state=0).X[:, :2]
    with pytest.warns(NoiseModelWarning, match="formula"):
        eb.JamesStein().fit(rounded(X))


LEFTOVERS = {
    "statistic": lambda t: [t.x / t.se],
    "p-value": lambda t: [2 * stats.norm.sf(abs(t.x / t.se))],
    "flag": lambda t: [abs(t.x / t.se) > 2.3],
    "bound": lambda t: [t.x - 2 * t.se],
    "rank": lambda t: [t.x.rank()],
    "both means": lambda t: [9 * np.sin(t.index) + t.x, 9 * np.sin(t.index)],
}


@pytest.mark.parametrize("kind", LEFTOVERS)
def test_a_leftover_column_is_left_out_and_a_real_one_kept(kind):
    clean, _ = results_table(800)
    extra = dict(zip("ab", LEFTOVERS[kind](clean), strict=False))
    model = eb.AutoShrinker([eb.FayHerriot(), eb.CLOSE(smoothing=0.3)], cv=2)
    expected, risk = model.fit(clean).predict_interval(clean), model.risk_
    assert model.diagnostics_ == []
    with pytest.warns(NoiseModelWarning, match=r"Column 3 \('a'\).*Drop it"):
        model.fit(table := clean.assign(**extra))
    assert [each["columns"] for each in model.diagnostics_] == [list(extra)]
    assert_allclose(model.predict_interval(table), expected, atol=1e-6)
    assert model.risk_ == pytest.approx(risk)


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
def test_a_regressor_that_reads_the_noise_in_an_interaction():
    table, _ = results_table()
    sign = np.where(table.index % 2, 1, -1)
    table = table.assign(real=sign, product=(sign * table.x).clip(-9, 9))
    with pytest.warns(NoiseModelWarning):
        eb.RegressorShrinker(DecisionTreeRegressor(), eb.JamesStein()).fit(table)


def test_a_candidate_that_follows_sigma_gets_no_weight():
    X = make_computed_errors(500, random_state=0).X[:, :2]
    model = quietly(eb.AutoShrinker([eb.GroupLinear(), eb.FayHerriot()]).fit, X)
    assert list(model.weights_) == [0, 1]


@pytest.mark.parametrize(("threshold", "kept"), [(1.96, 0), (1.96, 0.2), (1.645, 0.1), (3.0, 0)])
def test_selection_for_significance(threshold, kept):
    random = np.random.default_rng(0)
    sigma = random.uniform(0.5, 1.5, 3000)
    X = np.column_stack([random.normal(random.normal(1, 1, 3000), sigma), sigma])
    passes = (np.abs(X[:, 0] / sigma) > threshold) | (random.random(3000) < kept)
    with pytest.warns(NoiseModelWarning, match=f"selected.*{str(threshold)[:3]}"):
        eb.FayHerriot().fit(X[passes])


@pytest.mark.parametrize("mean", [2.5, 3, 4, 6])
def test_strong_effects_are_not_selection(mean):
    assert not warns(
        np.column_stack([np.random.default_rng(0).normal(mean, 1.1, 5000), np.ones(5000)])
    )


@pytest.mark.parametrize("n", [20, 200, 2000])
def test_false_alarms_are_rare(n):
    assert np.mean([computed_errors.alarm_run(seed, n) for seed in range(6)]) < 0.01


def test_a_table_sorted_by_x_with_tied_sigmas_is_innocent():
    X = sample(2000)[0]
    X[:, 1] = np.where(X[:, 1] > 0.9, 1.0, 0.5)
    assert not warns(X[np.argsort(X[:, 0])])


@pytest.mark.parametrize(
    "name", ["variance", "var", "vi", "pvalue", "P.Value", "effectVar", "sigma2", "error_variance"]
)
def test_a_misleading_name(name):
    X = sample()[0]
    with pytest.warns(NoiseModelWarning, match="named like a variance"):
        eb.FayHerriot().fit(pd.DataFrame(X, columns=["x", name]))
    for innocent in ("se", "lfcSE", "se_p", "variant_sd", "sqrt_var", "stdev_p", "rmse_p"):
        assert not warns(pd.DataFrame(X, columns=["x", innocent]))


def test_sigmas_that_are_too_large():
    with pytest.warns(NoiseModelWarning, match=r"only \d+% of the variance.*standard deviation"):
        model = eb.AutoShrinker(cv=2).fit(sample()[0] * [1, 10])
    assert np.isnan([model.risk_, model.error_reduction_]).all()


def test_the_arcsine_transform_warns_of_rare_events():
    random = np.random.default_rng(0)
    trials = random.integers(1, 100, 500)
    with pytest.warns(ApproximationWarning, match="AutoCountShrinker"):
        ArcsineRate().fit(np.column_stack([random.binomial(trials, 0.02), trials]))


def test_real_tables(real_data):
    assert not warns(real_data("baseball2005")[["x", "sigma", "at_bats", "pitcher"]])
    clicks = computed_errors.rates("upworthy_arms", "clicks", "impressions")
    assert relative_error(eb.AutoShrinker(), clicks) < 1
    assert relative_error(eb.AutoShrinker(), computed_errors.replications()) <= 0.75
