"""Related rows on tables that depart from the model, and what must not change their results."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sklearn_ebshrink as eb
from benchmarks import departures
from benchmarks.common import mse, quietly, read
from benchmarks.departure_tables import make
from benchmarks.related_rows import KNOWN, covered, ratings
from sklearn_ebshrink.exceptions import ApproximationWarning

RESULTS = ["shrunk", "std", "low", "high"]


@pytest.mark.parametrize(
    "setting",
    [
        ("estimates", "groups", "scales"),
        ("estimates", "series", "scales"),
        ("estimates", "nested", "few levels"),
        ("estimates", "crossed", "zeros"),
        ("estimates", "time", "heavy tails"),
        ("estimates", "location", "real"),
        ("estimates", "control", "none"),
        ("estimates", "control", "scales"),
        ("df", "groups", "scales"),
        ("n", "groups", "wild level"),
        ("numbers", "groups", "sham"),
        ("numbers", "adjust", "few levels"),
        ("successes", "series", "size"),
        ("events", "groups", "wild row"),
        ("0/1", "groups", "rare"),
    ],
    ids=", ".join,
)
def test_a_cell_of_the_benchmark_passes(setting):
    runs = np.array([quietly(departures.one_run, seed, *setting) for seed in range(4)])
    assert departures.Cell(setting, runs).shortfalls() == []


def test_a_cell_with_short_intervals_or_a_larger_error_fails():
    runs = np.array([[1.1, 1, 0.7, 0.9, 0.9, 0.6], [1.12, 1, 0.72, 0.9, 0.8, 0.62]])
    assert departures.Cell(("", "", ""), runs).shortfalls() == ["Error", "All", "No data"]


def test_groups_keep_the_t_likelihood():
    random, g = np.random.default_rng(0), np.arange(1000) // 10
    mu, sigma = random.normal(random.normal(size=100)[g], 0.4), random.lognormal(0, 0.8, 1000)
    table = {
        "x": random.normal(mu, sigma),
        "se": sigma * np.sqrt(random.chisquare(2, 1000) / 2),
        "g": g,
    }
    plain, related = (eb.shrink(table, **KNOWN, df=2, groups=each) for each in (None, "g"))
    assert mse(related["shrunk"], mu) < 0.5 * mse(plain["shrunk"], mu)


def shops(seed):
    random, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(600), 10)
    size = random.lognormal(0, 1.5, 60)[g]
    mu = size * (10 + random.normal(0, 0.5, (60, 10)).cumsum(axis=1).ravel())
    return random, pd.DataFrame({"g": g, "t": t, "size": size, "mu": mu})


@pytest.mark.parametrize("noise", ["size", 1.0])
def test_big_and_small_shops(noise):
    """Where the standard errors are all alike, only a shop's own rows show its scale."""
    shares = []
    for seed in range(3):
        random, table = shops(seed)
        table["se"] = table.get(noise, noise)
        table["x"] = random.normal(table.mu, table.se)
        result = quietly(lambda t: eb.shrink(t, **KNOWN, series="g", time="t"), table)
        shares.append([covered(each, each.mu) for each in (result, result.nlargest(120, "size"))])
    assert np.all(np.mean(shares, axis=0) > [0.85, 0.8])


def test_a_wild_count_spares_its_group():
    random, g = np.random.default_rng(0), np.arange(600) // 10
    k = random.poisson(10 * np.exp(random.normal(0, 0.3, 60)[g] + random.normal(0, 0.1, 600)))
    wild, missing = (
        eb.shrink({"g": g, "k": np.append(first, k[1:])}, events="k", exposure=1, groups="g")[
            "shrunk"
        ]
        for first in (3000, np.nan)
    )
    assert wild[0] == pytest.approx(3000, rel=0.02)
    assert_allclose(wild[1:10], missing[1:10], rtol=0.03)


def test_a_tiny_early_season_does_not_move_a_forecast():
    seasons = read("lahman").query("pitcher == 0 and AB > 0 and yearID < 2017")
    seasons = seasons.groupby(["playerID", "yearID"], as_index=False)[["AB", "H"]].sum()
    same = [(2015, 550, 154), (2016, 550, 154), (2017, 0, 0)]
    two = [("A", *each) for each in same] + [("B", *each) for each in [(2014, 2, 1), *same]]
    table = pd.concat([seasons, pd.DataFrame(two, columns=seasons.columns)])
    result = eb.shrink(table, successes="H", trials="AB", series="playerID", time="yearID")
    assert_allclose(result.shrunk.iloc[[-5, -1]], 0.275, atol=0.004)


def test_a_growing_series_is_forecast_from_its_latest_size():
    random, (g, t) = np.random.default_rng(0), np.divmod(np.arange(600), 20)
    mu = np.exp(
        random.normal(size=30)[g]
        + 0.08 * t
        + random.normal(0, 0.03, (30, 20)).cumsum(axis=1).ravel()
    )
    table = pd.DataFrame({"g": g, "t": t, "se": 0.1 * mu * random.lognormal(0, 0.1, 600)})
    table["x"], is_next = random.normal(mu, table.se), t == 19
    table.loc[is_next, ["x", "se"]] = np.nan
    result = quietly(lambda: eb.shrink(table, **KNOWN, series="g", time="t"))[is_next]
    assert np.median(result.shrunk / mu[is_next]) == pytest.approx(1, abs=0.1)
    assert covered(result, mu[is_next]) > 0.8


def test_a_new_study_in_a_known_district_is_not_taken_for_a_zero():
    table = read("school_calendars")
    model = eb.TableShrinker(estimate="yi", variance="vi", groups="district").fit(table)
    new = model.transform(
        pd.DataFrame({"yi": np.nan, "vi": np.inf, "district": table.district.unique()})
    )
    assert new["std"].min() > 0.7 * np.sqrt(model.variances_["(own)"])
    assert np.mean(new["std"] ** 2) > model.variances_["(own)"]


def test_the_summary_mentions_exact_zeros():
    seen, roles, _ = make(0, "estimates", "groups", "zeros")
    assert "exactly zero" in " ".join(
        eb.TableShrinker(**seen.form, **roles).fit(seen.table).summary().split()
    )


def mirrored(table, role):
    """The same table with its levels renamed, time reversed, and its axes and rows swapped."""
    labels = {
        name: (table[name] * 7 % 127).map("level {}".format) for name in "gh" if name in table
    }
    table = table.assign(**labels, **({"t": -table.t} if "t" in table else {}))
    if role == "location":
        table = table.assign(east=table.north, north=-table.east)
    return table[::-1]


@pytest.mark.parametrize(
    ("kind", "role"),
    [("estimates", role) for role in ("groups", "nested", "crossed", "series", "time", "location")]
    + [("df", "groups"), ("n", "series"), ("events", "crossed"), ("successes", "time")],
)
def test_names_directions_and_orders_change_nothing(kind, role):
    seen, roles, _ = make(1, kind, role, "heavy tails")
    swapped = {"groups": roles["groups"][::-1]} if role in ("nested", "crossed") else {}
    expected = quietly(lambda: eb.shrink(seen.table, **seen.form, **roles))
    result = quietly(lambda: eb.shrink(mirrored(seen.table, role), **seen.form, **roles | swapped))
    assert np.all(
        (result[RESULTS][::-1] - expected[RESULTS]).abs().max(axis=1) < 1e-4 * expected["std"]
    )


def test_the_names_of_raters_change_nothing():
    rows, roles = ratings(0, 900, 90, 30)[0], {"values": "y", "by": "item", "adjust": "rater"}
    renamed = rows.assign(rater=(rows.rater.astype(int) * 7 % 31).astype(str))
    assert_allclose(
        eb.shrink(renamed, **roles)[RESULTS], eb.shrink(rows, **roles)[RESULTS], atol=1e-8
    )


@pytest.mark.parametrize("seed", range(3))
def test_results_do_not_jump_as_relations_begin_to_help(seed):
    """Bisection follows the largest change, so it would close in on any jump."""
    random, g = np.random.default_rng(seed), np.arange(60) // 10
    shared, se = random.normal(size=6)[g], random.uniform(0.3, 2, 60)
    own = random.normal(random.normal(0, 0.5, 60), se)

    def shrunk(strength):
        table = {"x": own + strength * shared, "se": se, "g": g}
        return quietly(lambda: eb.shrink(table, **KNOWN, groups="g"))["shrunk"]

    ends = [(strength, shrunk(strength)) for strength in (0.0, 1.0)]
    for _ in range(12):
        middle = (strength := (ends[0][0] + ends[1][0]) / 2), shrunk(strength)
        ends = sorted([max(ends, key=lambda end: np.abs(end[1] - middle[1]).max()), middle])
    assert np.abs(ends[0][1] - ends[1][1]).max() < 0.01


@pytest.mark.parametrize("kind", ["successes", "estimates"])
def test_a_part_of_a_table_with_ties_gets_a_warning_and_new_rows_do_not(kind):
    seen, roles, _ = make(0, kind, "groups", "none")
    table, fresh = (each.table.round(1) for each in (seen, make(1, kind, "groups", "none")[0]))
    model = eb.TableShrinker(**seen.form, **roles).fit(table)
    with pytest.warns(ApproximationWarning, match="count twice"):
        model.transform(table[:40])
    assert model.transform(fresh).shrunk.notna().all()


@pytest.mark.parametrize(
    ("limit", "kind", "message"),
    [
        ("_core.related.reml._MAX_STEPS", "estimates", "variances of related rows"),
        ("_core.related.large.MAX_PASSES", "events", "outliers among related rows"),
        ("_core.mixed.shared._MAX_ITERATIONS", "estimates", "effects of related rows"),
        ("_core.bayes.mixture._MAX_STEPS", "estimates", "shape of the prior"),
        ("counts._trend_fit._MAX_STEPS", "events", "prior of the rates"),
    ],
)
def test_a_solver_that_stops_at_its_limit_says_so(monkeypatch, limit, kind, message):
    seen, roles, _ = make(0, kind, "crossed", "heavy tails")
    monkeypatch.setattr("sklearn_ebshrink._core.related.formula._MAX_EXACT_EFFECTS", 0)
    monkeypatch.setattr(f"sklearn_ebshrink.{limit}", 0 if "mixture" in limit else 1)
    monkeypatch.setattr("sklearn_ebshrink._core.related.large.TABLE_TOLERANCE", 1e-3)
    with pytest.warns(ConvergenceWarning) as caught:
        eb.shrink(seen.table, **seen.form, **roles)
    assert any(message in str(each.message) for each in caught)


def test_a_count_without_exposure_gets_the_mean_rate_and_not_the_median():
    """In a new group the log rate has a variance of about one, so the two differ by two thirds."""
    random, g = np.random.default_rng(0), np.arange(3000) // 5
    rate = np.exp(random.normal(size=600))[g]
    model = eb.TableShrinker(events="k", exposure="n", groups="g")
    model.fit({"k": random.poisson(20 * rate), "n": np.full(3000, 20), "g": g})
    assert model.predict({"k": [0], "n": [0], "g": [-1]})[0] == pytest.approx(rate.mean(), rel=0.15)


def grouped(seed):
    """Forty groups of ten, with their true values and standard errors."""
    random, g = np.random.default_rng(seed), np.arange(400) // 10
    mu = random.normal(random.normal(size=40)[g], 0.3)
    return random, g, mu, random.uniform(0.4, 1.2, 400)


def test_a_very_noisy_row_is_estimated_from_its_group():
    errors = []
    for seed in range(10):
        random, g, mu, se = grouped(seed)
        se[::10] = 100
        table = {"x": random.normal(mu, se), "se": se, "g": g}
        result = quietly(partial(eb.shrink, **KNOWN, groups="g"), table)
        errors.append([mse(result["shrunk"][::10], mu[::10]), mu.var()])
    related, without_groups = np.mean(errors, axis=0)
    assert related < without_groups / 3


def test_a_curve_in_a_covariate_goes_on_into_its_tails():
    coverage, errors = [], []
    for seed in range(10):
        random, g, mu, se = grouped(seed)
        mu += (c := random.normal(size=400)) ** 2
        table = pd.DataFrame({"x": random.normal(mu, se), "se": se, "g": g, "c": c})
        result, far = eb.shrink(table, **KNOWN, groups="g", covariates="c"), np.abs(c) > 2
        coverage.extend(((result.low < mu) & (mu < result.high))[far])
        errors.extend((result.shrunk - mu)[far] / se[far])
    assert np.mean(coverage) > 0.83
    assert np.mean(np.square(errors)) < 0.5


def test_a_trend_in_the_noise_does_not_go_on_for_ever():
    random, g, mu, _ = grouped(0)
    se = np.exp(0.15 * (t := np.arange(400) % 10))
    table = pd.DataFrame({"x": random.normal(mu, se), "se": se, "g": g, "t": t})
    model = eb.TableShrinker(**KNOWN, df=5, series="g", time="t").fit(table)
    far = model.transform(pd.DataFrame({"x": 1.0, "se": 1.0, "g": 0, "t": [-1e4, 1e4]}))
    # So far away, the row's own measurement is all that there is.
    assert_allclose(far.shrunk, 1, atol=0.1)
    assert far["std"].between(0.5, 5).all()


def test_new_rows_whose_labels_do_not_nest_as_the_fitted_ones_did():
    random, g, mu, se = grouped(0)
    mu += random.normal(size=8)[g // 5]
    table = pd.DataFrame({"x": random.normal(mu, se), "se": se, "room": g, "school": g // 5})
    model = eb.TableShrinker(**KNOWN, groups=["room", "school"]).fit(table)
    labels = {"room": [0, 0, 0, 99, 99], "school": [0, np.nan, 5, 5, 2]}
    new = pd.DataFrame({"x": np.nan, "se": np.inf, **labels})
    together = model.transform(new)[RESULTS].to_numpy()
    fitted, without_school, moved, unseen, _ = together
    assert_allclose(without_school, fitted)
    assert_allclose(moved, unseen)
    assert_allclose(together, [model.transform(new[i : i + 1])[RESULTS].iloc[0] for i in range(5)])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_groups_that_differ_by_nanoseconds_are_known_again_as_objects(zone):
    random, g, mu, se = grouped(0)
    dates = pd.date_range("2020", periods=40, freq="ns", tz=zone)
    table = pd.DataFrame({"x": random.normal(mu, se), "se": se, "g": dates[g]})
    model = eb.TableShrinker(**KNOWN, groups="g").fit(table)
    new = table[::10].assign(x=np.nan, se=np.inf)
    expected = model.transform(new).shrunk
    assert expected.std() > 0.5
    assert_allclose(model.transform(new.astype({"g": object})).shrunk, expected)


def test_places_that_differ_by_rounding_are_one_place():
    random = np.random.default_rng(0)
    east, north = np.repeat(random.random((2, 200)), 2, axis=1)
    x = random.normal(np.sin(6 * east) + np.cos(5 * north))
    exact, rounded = (
        eb.shrink({"x": x, "se": np.ones(400), "e": e, "n": north}, **KNOWN, location=["e", "n"])
        for e in (east, east + random.normal(0, 1e-8, 400))
    )
    assert np.std(rounded["shrunk"] - exact["shrunk"]) < 0.2 * exact["std"].mean()


@pytest.mark.parametrize("unit_effect", [0, 1])
def test_raters_who_explain_the_values_exactly(unit_effect):
    unit, rater = np.arange(60) // 6, np.arange(60) % 3
    table = {"unit": unit, "rater": np.array(list("abc"))[rater], "y": unit_effect * unit + rater}
    result = quietly(partial(eb.shrink, values="y", by="unit", adjust="rater"), table)
    assert_allclose(result["shrunk"], 1 + unit_effect * np.arange(10), atol=1e-3)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n_events", [0, 1])
@pytest.mark.parametrize("relation", [{"groups": "g"}, {"series": "g", "time": "t"}], ids=str)
@pytest.mark.parametrize(
    "kind", [{"events": "k", "exposure": "n"}, {"successes": "k", "trials": "n"}], ids=str
)
def test_a_table_with_hardly_any_events(kind, relation, n_events):
    row = np.arange(48)
    table = {"g": row // 4, "t": row % 4, "k": 1 * (row < n_events), "n": np.full(48, 40)}
    plain, related = (eb.shrink(table, **kind, **each)["shrunk"] for each in ({}, relation))
    assert_allclose(related.mean(), plain.mean(), rtol=0.5)


@pytest.mark.parametrize(
    ("groups", "guess"), [(None, "the typical value"), ("g", "what their relatives suggest")]
)
def test_the_summary_says_what_a_row_with_no_data_gets(groups, guess):
    random, g, mu, se = grouped(0)
    table = {"x": random.normal(mu, se), "se": np.append(np.inf, se[1:]), "g": g}
    summary = eb.TableShrinker(**KNOWN, groups=groups).fit(table).summary()
    assert f"1 with no information, which get {guess}" in " ".join(summary.split())
