"""Covariates that are missing, new, or have many levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks.common import mse
from benchmarks.tables import with_levels
from sklearn_ebshrink.groups import Observations, levels_carry_noise

ROLES = {"estimate": "x", "se": "se"}


def covered(result):
    return ((result.low <= result.mu) & (result.mu <= result.high)).mean()


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_a_missing_covariate_costs_its_row_only_that_information(share):
    random = np.random.default_rng(0)
    z = random.normal(0, 3, 2000)
    table = pd.DataFrame({"mu": random.normal(z, 0.3), "se": 1.0})
    missing = np.arange(2000) < 2000 * share
    table = table.assign(x=random.normal(table.mu), z=np.where(missing, np.nan, z))
    result = eb.shrink(table, **ROLES, covariates="z")
    lost, kept = result[missing], result[~missing]
    assert mse(lost.shrunk, lost.mu) < 1.1 * mse(lost.x, lost.mu)
    assert covered(lost) >= 0.8
    assert mse(kept.shrunk, kept.mu) < 1.15 * 0.09 / 1.09  # the oracle's


def test_an_unseen_category_gets_the_fit_without_covariates():
    table, new = with_levels(1000, 5), {"x": [2, 2], "se": [1, 1], "level": ["new", None]}
    model = eb.TableShrinker(**ROLES, shrinker=eb.FayHerriot()).fit(table)
    expected = model.predict_interval(new)
    assert_allclose(model.set_params(covariates="level").fit(table).predict_interval(new), expected)


def test_many_levels_do_nearly_as_well_as_the_exact_random_effects_model():
    both = with_levels(8000, 1000)
    table, new = both[:4000], both[4000:]
    model = eb.TableShrinker(**ROLES, covariates="level").fit(table)
    precision = 1 / (0.09 + table.se**2)
    sums = pd.DataFrame({"w": precision, "wx": precision * table.x}).groupby(table.level).sum()
    for rows, is_new in ((table, False), (new, True)):
        own, (w, wx) = 1 / (0.09 + rows.se**2), sums.reindex(rows.level).fillna(0).to_numpy().T
        center = (wx + is_new * own * rows.x) / (1 + w + is_new * own)
        exact, result = center + 0.09 * own * (rows.x - center), model.transform(rows)
        assert mse(result.shrunk, rows.mu) < 1.05 * mse(exact, rows.mu)
    assert len(pickle.dumps(model)) < 500_000


def test_many_levels_are_covered():
    """One table shows its small own variance only roughly, which moves its coverage by 3%."""
    shares = []
    for seed in range(10):
        both = with_levels(8000, 1000, seed=seed)
        model = eb.TableShrinker(**ROLES, covariates="level").fit(both[:4000])
        shares.append([covered(model.transform(rows)) for rows in (both[:4000], both[4000:])])
    assert_allclose(np.mean(shares, axis=0), 0.9, atol=0.03)


@pytest.mark.parametrize("level_sd", [0, 1])
def test_a_row_does_not_see_its_own_count_through_its_level(level_sd):
    random = np.random.default_rng(0)
    level, trials = random.integers(600, size=3000), random.integers(1, 6, 3000)
    mu = 1 / (1 + np.exp(-random.normal(random.normal(-1, level_sd, 600)[level], 0.7)))
    table = pd.DataFrame(
        {"k": random.binomial(trials, mu), "n": trials, "level": level.astype(str)}
    )
    without, with_level = (
        mse(eb.shrink(table, successes="k", trials="n", covariates=covariates).shrunk, mu)
        for covariates in (None, "level")
    )
    assert with_level < (0.85 if level_sd else 1.02) * without


def test_dates_are_days_and_whole_numbers_in_text_are_labels():
    table = with_levels(200, 4).assign(days=np.arange(200) ** 2 % 365)
    table["date"] = pd.Timestamp("2001") + pd.to_timedelta(table.days, "D")
    result = eb.shrink(table, **ROLES, covariates=["date", "level"], shrinker=eb.FayHerriot())
    X = np.column_stack([table[["x", "se", "days"]], pd.get_dummies(table.level)])
    assert_allclose(result.shrunk, eb.FayHerriot().fit(X).predict(X), atol=1e-7)


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
        lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
        lambda dates: dates.dt.to_period("D"),
        lambda dates: (dates[0] + (dates - dates[0]) / 1440).dt.time,
        lambda dates: (dates[0] + (dates - dates[0]) / 1440).dt.time.astype(str),
    ],
)
def test_every_spelling_of_time_keeps_its_order(spell):
    table = with_levels(200, 4).assign(days=np.arange(200), x=lambda t: t.x + t.days / 20)
    table["date"] = spell(pd.Timestamp("2001") + pd.to_timedelta(table.days, "D"))
    result = eb.shrink(table, **ROLES, covariates="date", shrinker=eb.FayHerriot())
    assert_allclose(result[["shrunk"]], eb.FayHerriot().fit_transform(table[["x", "se", "days"]]))


@pytest.mark.parametrize(
    ("texts", "problem"),
    [
        (["3/4/2020", "4/4/2020"], "'3/4/2020' in row 0"),
        (["2020-04-03", "soon"], "'soon' in row 1"),
        (["soon", "2020-04-03"], "'soon' in row 0"),
    ],
)
def test_dates_that_cannot_be_read_are_not_taken_for_labels(texts, problem):
    with pytest.raises(ValueError, match=f"{problem}.*Convert the column to dates"):
        eb.shrink(with_levels(40, 4).assign(date=texts * 20), **ROLES, covariates="date")


@pytest.mark.parametrize("n_levels", [4, 100])
def test_labels_of_another_type_are_not_taken_for_new_ones(n_levels):
    table = with_levels(400, n_levels)
    model = eb.TableShrinker(**ROLES, covariates="level", shrinker=eb.FayHerriot()).fit(table)
    with pytest.raises(ValueError, match=r"'level'.*another type.*labels such as '0'"):
        model.predict(table.astype({"level": int}))


@pytest.mark.parametrize("n_lone", [1, 25, 35])
def test_lone_categories_are_still_shrunk(n_lone):
    table = with_levels(1000, 3, level_sd=0)
    table.loc[: n_lone - 1, "level"] = [f"lone {row}" for row in range(n_lone)]
    lone, plain = (eb.shrink(table, **ROLES, covariates=c)[:n_lone] for c in ("level", None))
    # Pooled, they share one coefficient, whose error is a chi-squared over their number.
    assert mse(lone.shrunk, plain.shrunk) < min(6.6 / n_lone, 0.25) * mse(lone.x, plain.shrunk)


def test_a_category_without_any_estimate_gets_the_fit_without_covariates():
    table = with_levels(200, 3, level_sd=5)
    table.loc[:9, ["se", "level"]] = np.inf, "unsampled"
    results = (
        eb.shrink(table, **ROLES, covariates=c, shrinker=eb.FayHerriot())[["low", "high"]][:10]
        for c in ("level", None)
    )
    assert_allclose(*results)


@pytest.mark.filterwarnings("ignore::sklearn_ebshrink.exceptions.NoSignalWarning")
def test_thin_levels_that_say_nothing_cost_little():
    tables = [with_levels(100, 30, level_sd=0, seed=seed) for seed in range(8)]
    without, with_level = (
        sum(mse(eb.shrink(table, **ROLES, covariates=c).shrunk, table.mu) for table in tables)
        for c in (None, "level")
    )
    assert with_level < 1.25 * without


@pytest.mark.parametrize("n_bins", [5, 20, 40])
@pytest.mark.parametrize(
    "roles",
    [ROLES, ROLES | {"df": 30}, ROLES | {"n": "n"}, {"successes": "k", "trials": "n"}],
    ids=["known", "df", "n", "counts"],
)
def test_bins_of_the_estimate_are_dropped_whole_with_one_warning(roles, n_bins):
    random = np.random.default_rng(0)
    n, z = random.integers(100, 400, 1500), random.normal(size=1500)
    k = random.binomial(n, random.normal(0.4 + 0.02 * z, 0.03))
    table = pd.DataFrame({"k": k, "n": n, "x": k / n, "se": np.sqrt(0.24 / n), "z": z})
    table["bin"] = pd.qcut(table.x, n_bins)
    with pytest.warns(eb.exceptions.NoiseModelWarning, match="'bin' shares") as caught:
        model = eb.TableShrinker(**roles, covariates=["bin", "z"]).fit(table)
    assert len(caught) == 1
    assert "The covariates are 'z'." in " ".join(model.summary().split())
    assert_allclose(model.predict(table), eb.shrink(table, **roles, covariates="z").shrunk)


@pytest.mark.parametrize("family", [None, "poisson", "binomial"])
@pytest.mark.parametrize("typical_size", [1, 30, 3000])
def test_levels_that_explain_everything_are_not_taken_for_a_leak(family, typical_size):
    for seed in range(20):
        random = np.random.default_rng(seed)
        level, size = random.integers(100, size=600), random.geometric(1 / typical_size, 600)
        rate = random.beta(0.3, 3, 100)[level]
        given = {
            None: [random.normal(rate, size**-0.5), size**-0.5],
            "poisson": [random.poisson(rate * size), size],
            "binomial": [random.binomial(size, rate), size],
        }[family]
        copies = 1 if family else 3
        given = np.tile(np.transpose(given), (copies, 1)).astype(float)
        rows = Observations(given, family)
        assert not levels_carry_noise(np.tile(level, copies), rows)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize("level_sd", [0, 2])
def test_pooling_does_not_depend_on_the_units(unit, level_sd):
    table, roles = with_levels(2000, 200, level_sd), ROLES | {"shrinker": eb.FayHerriot()}
    scaled = table.assign(x=unit * table.x, se=unit * table.se)
    assert_allclose(
        eb.shrink(scaled, **roles, covariates="level").shrunk / unit,
        eb.shrink(table, **roles, covariates="level").shrunk,
        atol=1e-6,
    )


def test_thin_levels_that_clearly_differ_are_fitted_together():
    random = np.random.default_rng(0)
    levels = pd.DataFrame({name: random.permutation(180) % 20 for name in "gh"})
    x = random.normal(sum(random.normal(0, 5, 20)[levels[name]] for name in "gh"), 1.5)
    table = levels.astype(str).assign(x=x, se=1.0)
    X = np.column_stack([table[["x", "se"]], pd.get_dummies(table[["g", "h"]])])
    result = eb.shrink(table, **ROLES, covariates=["g", "h"], shrinker=eb.FayHerriot())
    assert_allclose(result.shrunk, eb.FayHerriot().fit(X).predict(X), atol=1e-7)


@pytest.mark.parametrize(
    "labels",
    [
        ["2023-01-05", "never", "baseline", "control"],
        ["1001-20-30", "1002-20-30", "1001-21-30", "7732-18-5"],
        ["10.0.1904", "10.0.2004", "2023-01-05 launch", "2023-02-05 launch"],
        ["a", "b", "c", 9],
    ],
)
def test_labels_that_only_resemble_something_else(labels):
    table, model = with_levels(120, 4), eb.TableShrinker(**ROLES, shrinker=eb.FayHerriot())
    given = table.assign(level=np.array(labels, object)[table.level.astype(int)])
    expected = model.set_params(covariates="level").fit(table).predict(table)
    assert_allclose(model.fit(given).predict(given), expected, atol=1e-7)
    assert np.isfinite(model.predict({"x": [1], "se": [1], "level": [77]})).all()


def test_covariates_that_leak_only_together_are_named_together():
    table = with_levels(500, 4).assign(z=np.cos(np.arange(500)) * 20).eval("rest = x - z")
    with pytest.warns(
        eb.exceptions.NoiseModelWarning, match="'z', together with column 'rest', shares"
    ):
        eb.shrink(table, **ROLES, covariates=["z", "rest"])


@pytest.mark.parametrize("fault", [{"se": 0.0}, {"x": np.nan}])
def test_a_table_without_usable_rows_does_not_blame_its_covariate(fault):
    with pytest.raises(ValueError, match="at least 3 usable rows"):
        eb.shrink(with_levels(40, 4).assign(**fault), **ROLES, covariates="level")


def test_a_levels_effect_on_a_rate_is_its_log_odds_ratio():
    random = np.random.default_rng(0)
    level, rates = np.arange(4000) % 200, np.linspace(0.15, 0.85, 200)
    table = {"k": random.binomial(200, rates[level]), "level": pd.Categorical(level)}
    effects = eb.TableShrinker(successes="k", trials=200, covariates="level").fit(table).effects()
    assert_allclose(effects["effect"], np.log(rates / (1 - rates)), atol=0.2)
