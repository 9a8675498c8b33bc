"""Groups, adjustment, time and place, against exact mixed models and against the truth."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.model_selection import KFold, cross_val_score

import sklearn_ebshrink as eb
from benchmarks import related_rows
from benchmarks.common import mse, quietly, read
from benchmarks.related_rows import KNOWN, covered, ratings, simulate
from benchmarks.tables import with_levels
from sklearn_ebshrink.exceptions import ApproximationWarning
from sklearn_ebshrink.tables import _dask, _labels

from .test_shrink import KINDS, RESULTS, numbers

RATED = {"values": "y", "by": "item", "adjust": "rater"}


def effects_of(model, column):
    return pd.DataFrame(model.effects()).query("column == @column").set_index("level")


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_an_intake_score_against_statsmodels():
    api, rows = pytest.importorskip("statsmodels.formula.api"), read("chem97").query("lea <= 50")
    peer = api.mixedlm("score ~ gcsescore", rows, groups="school").fit()
    roles = {"values": "score", "by": "school", "adjust": "gcsescore", "shrinker": eb.FayHerriot()}
    result = (model := eb.TableShrinker(**roles)).fit_transform(rows)
    assert_allclose([*model.variances_.values()], [peer.cov_re.iloc[0, 0], peer.scale], rtol=0.01)
    assert_allclose(model.effects()["effect"], peer.params["gcsescore"], rtol=1e-3)
    average = peer.params["Intercept"] + peer.params["gcsescore"] * rows.gcsescore.mean()
    assert_allclose(result.shrunk - average, np.ravel([*peer.random_effects.values()]), atol=0.02)
    assert f"adds {model.effects()['effect'][0]:.4g}" in " ".join(model.summary().split())


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_schools_in_authorities_against_statsmodels():
    api, rows = pytest.importorskip("statsmodels.formula.api"), read("chem97").query("lea <= 40")
    parts = {"re_formula": "1", "vc_formula": {"school": "0 + C(school)"}}
    peer = api.mixedlm("score ~ 1", rows, groups="lea", **parts).fit()
    model = eb.TableShrinker(values="score", by="school", groups="lea", shrinker=eb.FayHerriot())
    variances = [*model.fit(rows).variances_.values()]
    assert_allclose(variances, [peer.cov_re.iloc[0, 0], peer.vcomp[0]], atol=0.06)
    expected = [each.iloc[0] for each in peer.random_effects.values()]
    assert_allclose(effects_of(model, "lea").effect, expected, atol=0.06)


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_lecturers_and_students_against_statsmodels():
    api, rows = pytest.importorskip("statsmodels.formula.api"), read("insteval").query("dept == 1")
    rows = rows[rows.student.isin(rows.student.value_counts().index[:120])].assign(one=1)
    parts = {name: f"0 + C({name})" for name in ("lecturer", "student")}
    peer = api.mixedlm("y ~ 1", rows, groups="one", vc_formula=parts).fit(method="powell")
    roles = {"values": "y", "by": "lecturer", "adjust": "student", "shrinker": eb.FayHerriot()}
    result = (model := eb.TableShrinker(**roles)).fit_transform(
        rows.astype({"student": "category"})
    )
    assert_allclose([*model.variances_.values()], [*peer.vcomp[::-1], peer.scale], rtol=0.03)
    lecturers, students = np.split(peer.random_effects[1].to_numpy(), [len(result)])
    assert_allclose(effects_of(model, "student").effect, students, atol=0.01)
    assert_allclose(result.shrunk - result.shrunk.mean(), lecturers, atol=0.03)


def test_all_lecturers_against_lme4():
    """The variances of ``lmer(y ~ 1 + (1 | s) + (1 | d), InstEval)`` in lme4 2.0."""
    rows = read("insteval").astype({"student": "category"})
    model = eb.TableShrinker(values="y", by="lecturer", adjust="student").fit(rows)
    assert_allclose([*model.variances_.values()], [0.1062, 0.2737, 1.3872], rtol=0.01)


@pytest.mark.parametrize(("kind", "limit"), [("groups", 1.03), ("crossed", 1.03), ("time", 1.04)])
def test_it_is_near_an_exact_mixed_model_and_beats_it_on_heavy_tails(kind, limit):
    ours, exact, _ = quietly(related_rows.simulated_run, 0, kind, 100, "normal")
    assert ours < limit * exact
    ours, exact, _ = quietly(related_rows.simulated_run, 0, kind, 100, "heavy")
    assert ours < 0.9 * exact


def against_kriging(seed):
    """The error over kriging's, on places that were seen and on others; and the coverage."""
    table, roles, _ = simulate(seed, "place", 25)
    places, seen = table[roles["location"]].to_numpy(), np.arange(600) >= 200
    signal = np.exp(-5 * np.linalg.norm(places[:, np.newaxis] - places, axis=2)) + np.eye(600) / 4
    total = (signal + np.diag(table.se**2))[np.ix_(seen, seen)]
    kriged = signal[:, seen] @ np.linalg.solve(total, table.x[seen])
    result = eb.shrink(table.assign(x=table.x.where(seen)), **KNOWN, **roles)
    ratios = [
        mse(result.shrunk[r], table.mu[r]) / mse(kriged[r], table.mu[r]) for r in (seen, ~seen)
    ]
    return [*ratios, covered(result, table.mu)]


def test_places_against_kriging_with_the_true_covariance():
    *ratios, coverage = np.mean([against_kriging(seed) for seed in range(4)], axis=0)
    assert max(ratios) < 1.1
    assert 0.86 < coverage < 0.94


@pytest.mark.parametrize("case", ["melanoma", "schools_in_authorities", "value_added"])
def test_real_data(case):
    _, _, ours, reference = quietly(getattr(related_rows, case), 0)
    assert ours < 1.03 * reference


def test_the_next_period_gets_a_forecast():
    table, roles, _ = simulate(0, "time", 150)
    table["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * table.t, "D")
    last = ~table.g.duplicated(keep="last")
    model = eb.TableShrinker(**KNOWN, **roles).fit(table[~last])
    empty = table[last].assign(x=np.nan, se=np.nan)
    forecast = model.transform(empty)
    assert mse(forecast.shrunk, forecast.mu) < 0.6 * forecast.mu.var()
    assert 0.83 < covered(forecast, forecast.mu) < 0.97
    later = model.transform(empty.assign(t=empty.t + pd.Timedelta(days=900)))
    assert later["std"].mean() > 1.05 * forecast["std"].mean()
    together = model.fit_transform(pd.concat([table[~last], empty]))[-150:]
    assert_allclose(together.shrunk, forecast.shrunk, atol=0.15)


def in_every_form(form):
    """Units in 60 groups; the roles; and the true values."""
    random, group = np.random.default_rng(0), np.arange(600) // 10
    mu, size = random.normal(random.normal(size=60)[group], 0.3), random.integers(2, 9, 600)
    unit = np.repeat(np.arange(600), size)
    rows = pd.DataFrame({"unit": unit, "g": group[unit], "y": random.normal(mu[unit], 1.5)})
    rows["won"] = random.binomial(1, expit(mu[unit]))
    units = rows.groupby("unit").y.agg(x="mean", se="sem", n="size").assign(g=group, df=size - 1)
    units["k"], units["events"] = rows.groupby("unit").won.sum(), random.poisson(size * np.exp(mu))
    return {
        "sizes": (units, KNOWN | {"n": "n"}, mu),
        "df": (units, KNOWN | {"df": "df"}, mu),
        "rows": (rows, {"values": "y", "by": "unit"}, mu),
        "0 and 1": (rows, {"values": "won", "by": "unit"}, expit(mu)),
        "successes": (units, {"successes": "k", "trials": "n"}, expit(mu)),
        "hidden": (
            units.assign(events=units.events.where(units.events > 3)),
            {"events": "events", "exposure": "n", "suppressed": (0, 3)},
            np.exp(mu),
        ),
    }[form]


@pytest.mark.parametrize("form", ["sizes", "df", "rows", "0 and 1", "successes", "hidden"])
def test_every_form_gains_and_loses_nothing_by_labels_that_say_nothing(form):
    table, roles, mu = in_every_form(form)
    table["useless"] = table.get("unit", table.index) * 7919 % 601 % 60
    plain, related, useless = (eb.shrink(table, **roles, groups=g) for g in (None, "g", "useless"))
    assert mse(related.shrunk, mu) < 0.75 * mse(plain.shrunk, mu)
    assert 0.85 < covered(related, mu) < 0.96
    assert mse(useless.shrunk, mu) < 1.03 * mse(plain.shrunk, mu)


def test_an_outlier_keeps_its_value_and_spares_its_group():
    table, roles, _ = simulate(0, "groups", 100)
    result = eb.shrink(table.assign(x=table.x.mask(table.index == 0, 1e4)), **KNOWN, **roles)
    assert result.shrunk[0] == pytest.approx(1e4, abs=3)
    plain = eb.shrink(table, **KNOWN, **roles)
    assert mse(result.shrunk[1:], table.mu[1:]) < 1.03 * mse(plain.shrunk[1:], table.mu[1:])


def test_the_mean_may_follow_the_size():
    table, roles, _ = simulate(0, "groups", 100)
    moved = table.assign(**table[["x", "mu"]].add(3 * np.log(table.se), axis=0))
    errors = [mse(eb.shrink(t, **KNOWN, **roles).shrunk, t.mu) for t in (moved, table)]
    assert errors[0] < 1.06 * errors[1]


@pytest.fixture(scope="module")
def grouped():
    table, roles, _ = simulate(0, "groups", 200)
    model = eb.TableShrinker(**KNOWN, **roles).fit(table)
    return model, table, model.transform(table)[RESULTS]


def test_the_fitted_table_is_known_again(grouped):
    model, table, expected = grouped
    assert_allclose(model.transform(table.round(3))[RESULTS], expected, atol=2e-3)
    assert_allclose(model.transform(table[::-1])[RESULTS], expected[::-1])
    for convert in KINDS.values():
        assert_allclose(
            numbers(pickle.loads(pickle.dumps(model)).transform(convert(table))), expected
        )
    assert_allclose(numbers(model.transform(pl.from_pandas(table).lazy()).head(3)), expected[:3])


def test_a_part_is_known_only_by_its_ids(grouped):
    model, table, expected = grouped
    with pytest.warns(ApproximationWarning, match="Name id="):
        assert (model.transform(table[:9])["std"] != expected["std"][:9]).all()
    table = table.assign(key=table.index.astype(str))
    named = eb.TableShrinker(**model.get_params() | {"id": "key"}).fit(table)
    assert_allclose(named.transform(table[:9])[RESULTS], expected[:9])


def test_new_rows_that_equal_fitted_ones_are_new():
    random = np.random.default_rng(0)
    rate = expit(random.normal(-1, 0.5, 600))
    old, new = (
        pd.DataFrame({"k": random.binomial(3, rate[g]), "g": g.astype(str)})
        for g in random.integers(600, size=(2, 3000))
    )
    models = (eb.TableShrinker(successes="k", trials=3, covariates=c).fit(old) for c in (None, "g"))
    without, with_groups = (model.score(new) for model in models)
    assert with_groups > without + 0.01


def test_the_score_is_minus_the_error():
    table = with_levels(20_000, 5000)  # SURE's own error is then about 0.01
    model = eb.TableShrinker(**KNOWN, groups="level")
    error = mse(model.fit_transform(table).shrunk, table.mu)
    assert -model.score(table) == pytest.approx(error, abs=0.03)


def test_cross_validation_sees_the_gain(grouped):
    model, table, _ = grouped
    folds, plain = KFold(3, shuffle=True, random_state=0), eb.TableShrinker(**KNOWN)
    assert (
        cross_val_score(model, table, cv=folds).mean()
        > cross_val_score(plain, table, cv=folds).mean()
    )


@pytest.mark.parametrize("unit", [1e-12, -1e12])
def test_units_and_order_change_nothing(grouped, unit):
    model, table, expected = grouped
    moved = table.assign(x=unit * (table.x + 50), se=abs(unit) * table.se)[::-1]
    result = eb.TableShrinker(**model.get_params()).fit_transform(moved)[::-1]
    assert_allclose(result.shrunk / unit - 50, expected.shrunk, atol=0.06)


def test_a_new_or_missing_level_has_the_spread_of_all(grouped):
    model = grouped[0]
    blank = model.transform(pd.DataFrame({"x": np.nan, "se": np.inf, "g": [0, 999, None]}))["std"]
    assert_allclose(blank[1:] ** 2, sum(model.variances_.values()), rtol=0.1)
    assert blank[0] < 0.8 * blank[1]
    share = model.variances_["g"] / sum(model.variances_.values())
    assert f"{share:.0%} 'g'" in " ".join(model.summary().split())


def test_raters_with_few_ratings_leave_honest_intervals():
    runs = [ratings(seed, 3000, 750, 1000) for seed in range(3)]
    results = [eb.shrink(rows, **RATED) for rows, _ in runs]
    assert 0.87 < np.mean([covered(o, mu) for o, (_, mu) in zip(results, runs, strict=True)]) < 0.93


def test_new_groups_are_adjusted_for_the_raters_that_were_fitted():
    rows, mu = ratings(0, 6000, 1200, 400)
    old, new = rows[rows["item"] < 600], rows[rows["item"] >= 600]
    plain = eb.TableShrinker(values="y", by="item").fit(old).transform(new)
    result = eb.TableShrinker(**RATED).fit(old).transform(new)
    assert mse(result.shrunk, mu[600:]) < 0.8 * mse(plain.shrunk, mu[600:])
    assert 0.86 < covered(result, mu[600:]) < 0.94


def test_outcomes_of_0_and_1_are_adjusted_for_risk():
    random, hospital = np.random.default_rng(0), np.arange(30_000) % 300
    quality, risk = (
        random.normal(-2.5, 0.3, 300),
        random.normal(random.normal(0, 0.6, 300)[hospital]),
    )
    rows = {
        "died": random.binomial(1, expit(quality[hospital] + 0.7 * risk)),
        "h": hospital,
        "risk": risk,
    }
    mu = expit(quality[:, np.newaxis] + 0.7 * risk[:3000]).mean(axis=1)
    plain, result = (eb.shrink(rows, values="died", by="h", adjust=a) for a in (None, "risk"))
    assert mse(result["shrunk"], mu) < 0.5 * mse(plain["shrunk"], mu)
    assert result["low"].min() > 0
    assert covered(result, mu) > 0.85


def mixed_rows():
    rows = ratings(0, 1500, 100, 60)[0]
    rows["hour"] = np.cos(np.arange(1500.0) ** 2)
    return rows.assign(y=rows.y + rows.hour + rows["item"] % 5, shop=rows["item"] % 5)


@pytest.mark.parametrize("sample_rows", [100, 10**6])
def test_dask(monkeypatch, grouped, sample_rows):
    from_pandas = pytest.importorskip("dask.dataframe").from_pandas
    monkeypatch.setattr(_dask, "SAMPLE_ROWS", sample_rows)
    model, table, expected = grouped
    result = eb.TableShrinker(**model.get_params()).fit_transform(from_pandas(table, npartitions=7))
    assert_allclose(result.compute()[RESULTS], expected)
    rows, roles = mixed_rows(), RATED | {"adjust": ["rater", "hour"], "groups": "shop"}
    result = eb.shrink(from_pandas(rows, npartitions=11), **roles).compute()
    assert_allclose(result[RESULTS], eb.shrink(rows, **roles)[RESULTS], atol=1e-4)


def test_adjusting_works_on_every_kind_of_table():
    rows = mixed_rows().astype({"rater": str})
    rows.loc[::40, "hour"], rows.loc[1::40, "rater"] = np.nan, None
    model = eb.TableShrinker(**RATED | {"adjust": ["rater", "hour"]})
    expected = model.fit_transform(rows)
    assert expected["size"].sum() == rows.hour.count()
    assert effects_of(model, "hour").effect.item() == pytest.approx(1, abs=0.1)
    for convert in KINDS.values():
        assert_allclose(numbers(model.transform(convert(rows))), expected[RESULTS])


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"values": "y", "by": "item", "covariates": "hour"}, "name it in adjust="),
        ({"values": "y", "by": "item", "groups": "rater"}, "name it in adjust="),
        ({"estimate": "y", "se": "item", "adjust": "hour"}, "cannot go with"),
        (RATED | {"series": "shop"}, "needs time="),
        (RATED | {"location": "shop"}, "takes two columns"),
        (RATED | {"weights": "shop"}, "not built"),
        (RATED | {"groups": "shop", "bounds": (-9, 19)}, "not built"),
        ({"events": "shop", "exposure": 1, "groups": "rater", "id": "item"}, "id of another row"),
        (
            {"events": "shop", "exposure": 1, "groups": "item", "shrinker": eb.CountNPMLE(cv=2)},
            "not built",
        ),
    ],
)
def test_what_cannot_be_done_is_an_error(roles, message):
    with pytest.raises(ValueError, match=message):
        eb.shrink(mixed_rows(), **roles)


@pytest.mark.parametrize("limit", ["MAX_RELATED_ROWS", "MAX_LEVELS", "MAX_LOCATIONS"])
def test_a_table_beyond_a_limit_is_refused(monkeypatch, limit):
    table, roles, _ = simulate(0, "place", 100)
    monkeypatch.setattr(_labels, limit, 50)
    with pytest.raises(ValueError, match="limited to 50 "):
        eb.shrink(table, **KNOWN, **roles, groups="g")


def test_ids_that_are_read_as_numbers_get_a_warning():
    table = simulate(0, "groups", 60)[0]
    with pytest.warns(ApproximationWarning, match="name it in groups="):
        eb.shrink(table, **KNOWN, covariates="g")
    with pytest.warns(ApproximationWarning, match="categorical type"):
        eb.shrink(mixed_rows().astype({"rater": int}), **RATED)
    trend = table.assign(
        x=np.random.default_rng(0).normal(np.sin(table.g / 8), np.hypot(table.se, 0.5))
    )
    assert eb.shrink(trend, **KNOWN, covariates="g").shrunk.notna().all()


def test_a_number_is_adjusted_for_in_a_balanced_design():
    random, day, subject = np.random.default_rng(0), np.arange(300) % 10, np.arange(300) // 10
    y = random.normal(random.normal(size=30)[subject] + 0.5 * day + 0.1 * day**2)
    rows = pd.DataFrame({"y": y, "subject": subject, "day": day, "square": day**2, "one": 1.0})
    model = eb.TableShrinker(values="y", by="subject", adjust=["day", "square", "one"]).fit(rows)
    assert_allclose(model.effects()["effect"], [*np.polyfit(day, y, 2)[1::-1], np.nan], atol=1e-3)
    assert "'one' does not vary" in " ".join(model.summary().split())


def test_rows_without_data_leave_the_fitted_table_known_and_a_change_gets_a_warning(grouped):
    model, table, expected = grouped
    longer = pd.concat([table, table[:1].assign(x=np.nan)], ignore_index=True)
    assert_allclose(model.transform(longer)[RESULTS][:-1], expected)
    with pytest.warns(ApproximationWarning, match="count twice"):
        model.transform(table.assign(x=table.x + (table.index == 0)))


def test_an_id_with_other_labels_or_covariates_is_a_new_row(grouped):
    table = grouped[1].assign(key=range(600), z=np.cos(np.arange(600.0) ** 2))
    table["x"] += 3 * table.z
    model = eb.TableShrinker(**KNOWN, groups="g", covariates="z", id="key").fit(table)
    for changed in (table[:9].assign(z=table.z + 1), table[:9].assign(g=77)):
        as_new = model.transform(changed.assign(key=-1 - changed.key))
        assert_allclose(model.transform(changed)[RESULTS], as_new[RESULTS])


def test_corrected_numbers_and_raters_change_the_adjustment():
    rows = mixed_rows()
    before = (model := eb.TableShrinker(**RATED | {"adjust": ["rater", "hour"]})).fit_transform(
        rows
    )
    after = model.transform(rows.assign(hour=rows.hour + (rows["item"] == 0)))
    assert before.shrunk[0] - after.shrunk[0] == pytest.approx(1, abs=0.2)
    lenient = effects_of(model, "rater").effect.idxmax()
    after = model.transform(rows.assign(rater=rows.rater.mask(rows["item"] == 0, lenient)))
    assert after.shrunk[0] < before.shrunk[0] - 1


def panel(seed, n_series, n_periods, truth):
    random, (g, t) = (
        np.random.default_rng(seed),
        np.divmod(np.arange(n_series * n_periods), n_periods),
    )
    mu = random.normal(size=n_series)[g] + truth(random, g, t)
    return pd.DataFrame({"g": g, "t": t, "mu": mu, "x": random.normal(mu, 0.5), "se": 0.5})


@pytest.mark.parametrize("spread", [0, 0.3])
def test_forecasts_follow_straight_trends(spread):
    def line(random, g, t):
        return random.normal(0.5, spread, 60)[g] * t

    table = panel(0, 60, 20, line)
    result = eb.shrink(table.assign(x=table.x.where(table.t < 15)), **KNOWN, series="g", time="t")
    last = result.query("t == 19")
    lines = np.polyfit(range(15), table.x.to_numpy().reshape(60, 20)[:, :15].T, 1)
    assert mse(last.shrunk, last.mu) < 1.1 * mse(np.polyval(lines, 19), last.mu)
    assert covered(last, last.mu) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_a_path_gets_no_more_variance_than_the_rows_have(seed):
    table = panel(seed, 40, 8, lambda random, g, t: random.normal(0, 3, 8)[t])
    model = eb.TableShrinker(**KNOWN, series="g", time="t").fit(table)
    assert model.variances_["t (common path)"] < 3 * table.mu.var()


def test_dates_of_another_type_are_the_same_periods():
    table = panel(0, 40, 8, lambda random, g, t: random.normal(size=8)[t])
    table["t"] = pd.Timestamp("2020") + pd.to_timedelta(table.t, "D")
    expected = (model := eb.TableShrinker(**KNOWN, series="g", time="t")).fit_transform(table)
    for dates in (table.t.dt.date, table.t.astype(str)):
        assert_allclose(model.transform(table.assign(t=dates))[RESULTS], expected[RESULTS])


@pytest.mark.parametrize("spread", [1e2, 1e3, 1e4])
def test_groups_that_lie_far_apart_still_share(spread):
    table = panel(0, 80, 5, lambda random, g, t: random.normal(0, spread, 80)[g])
    result = eb.shrink(table, **KNOWN, groups="g")
    assert mse(result.shrunk, table.mu) < 1.2 * mse(
        table.groupby("g").x.transform("mean"), table.mu
    )


def test_a_turn_at_the_end_of_a_series_is_news_for_its_forecast():
    def walk(random, g, t):
        return random.normal(size=(60, 11)).cumsum(axis=1).ravel() + 8 * (g == 0) * (t >= 9)

    table = panel(0, 60, 11, walk)
    result = eb.shrink(table.assign(x=table.x.where(table.t < 10)), **KNOWN, series="g", time="t")
    assert result.shrunk[10] > table.x[8:10].mean()
