"""The roles that say how a table was made."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import sklearn_ebshrink as eb
from benchmarks import published
from benchmarks.common import mse
from benchmarks.published import KNOWN, covered
from sklearn_ebshrink import decisions
from sklearn_ebshrink.exceptions import NoiseModelWarning
from sklearn_ebshrink.preprocessing import with_standard_errors

from .test_shrink import KINDS, RESULTS, numbers

LIMITS = {"estimate": "x", "interval": ("lower", "upper")}


def estimates(law=stats.norm, level=0.95, n=300):
    random = np.random.default_rng(0)
    table = published.noisy(random, random.standard_t(4, n))
    table["margin"] = law.isf((1 - level) / 2) * table.se
    table["p"] = 2 * law.sf(abs(table.x) / table.se)
    return table.assign(lower=table.x - table.margin, upper=table.x + table.margin)


def ratios():
    table = estimates()
    return table.assign(**np.exp(table[["x", "lower", "upper"]]))


@pytest.mark.parametrize("df", [None, 7.0])
@pytest.mark.parametrize(
    "role",
    [
        {"interval": ("lower", "upper"), "level": 0.9},
        {"margin": "margin", "level": 0.9},
        {"p_value": "p"},
    ],
    ids=str,
)
def test_conversions_give_the_results_of_se(role, df):
    table = estimates(stats.t(df) if df else stats.norm, 0.9)
    converted, plain = (eb.shrink(table, estimate="x", df=df, **r) for r in (role, {"se": "se"}))
    assert_frame_equal(converted, plain, rtol=1e-6)


def test_several_estimates_are_converted_each_by_its_own():
    table = estimates(n=100).join(estimates(n=101).add_suffix("_b"))
    limits = [("lower", "upper"), ("lower_b", "upper_b")]
    converted = eb.shrink(table, estimate=["x", "x_b"], interval=limits)
    assert_frame_equal(converted, eb.shrink(table, estimate=["x", "x_b"], se=["se", "se_b"]))


def test_arrays_are_converted_too():
    table = ratios()
    for given in ({"interval": (table.lower, table.upper)}, {"p_value": table.p}):
        X = with_standard_errors(table.x, scale="log", **given)
        assert_allclose(X, estimates()[["x", "se"]])
    with pytest.raises(ValueError, match="exactly one"):
        with_standard_errors(table.x)
    with pytest.raises(ValueError, match="above its upper limit"):
        with_standard_errors(table.x, interval=(table.upper, table.lower))


@pytest.mark.parametrize("role", [{"se": "se"}, {"interval": ("lower", "upper")}, {"p_value": "p"}])
def test_ratios_are_shrunk_as_their_logs(role):
    model = eb.TableShrinker(estimate="x", scale="log", **role).fit(table := ratios())
    result, plain = model.transform(table), eb.TableShrinker(**KNOWN).fit(logs := estimates())
    expected = plain.transform(logs)
    expected[["shrunk", "low", "high"]] = np.exp(expected[["shrunk", "low", "high"]])
    assert_allclose(result[[*RESULTS, "lfsr"]], expected[[*RESULTS, "lfsr"]], rtol=1e-6, atol=1e-9)
    assert_allclose(model.posterior(table)[:9].mean(), result.shrunk[:9])
    assert_allclose(model.predict_exceedance(table, 2), plain.predict_exceedance(logs, np.log(2)))
    assert_allclose(model.posterior(table).sf(-1), 1)
    assert_allclose(np.log(model.sample_posterior(table)), plain.sample_posterior(logs), atol=1e-6)
    beyond = decisions.select(plain, logs, np.log(2), "outside")
    assert_array_equal(decisions.select(model, table, 2, "outside"), beyond)
    assert "log scale" in " ".join(model.summary().split())


def test_raw_ratios_give_geometric_means():
    table = ratios().assign(g=np.arange(300) // 5)
    table["x"] *= np.exp(table.g / 10)
    result = eb.shrink(table, values="x", by="g", scale="log")
    logs = eb.shrink(table.assign(x=np.log(table.x)), values="x", by="g")
    assert_allclose(result[["raw", "shrunk", "low"]], np.exp(logs[["raw", "shrunk", "low"]]))


@pytest.mark.parametrize("digits", [None, 2])
def test_no_p_value_makes_a_row_exact_or_blank(digits):
    table = estimates()
    table.loc[:2, ["x", "p"]] = [[45, 0], [0, 1], [-50, 5e-324]]
    table = table.round(digits) if digits else table
    with pytest.warns(NoiseModelWarning, match="'p' is too small or too rounded"):
        model = eb.TableShrinker(estimate="x", p_value="p").fit(table)
    result = model.transform(table)
    assert_allclose(result["std"][[0, 2]], 1, atol=0.4)
    assert_allclose(result.shrunk, eb.shrink(table, **KNOWN).shrunk, atol=1.5)
    assert_allclose(model.transform(table[:2])[RESULTS], result[:2][RESULTS])


def test_limits_that_are_rounded_to_zero_or_to_each_other():
    table = ratios().query("x > 0.1").round(2)
    table.loc[:1, ["x", "lower", "upper"]] = [[0.05, 0, 0.5], [1, 1, 1]]
    with pytest.warns(NoiseModelWarning, match="in 1 rows, first row 1"):
        X = with_standard_errors(table.x, interval=(table.lower, table.upper), scale="log")
    assert_allclose(X[:2, 1], [np.log(10) / 1.96, 0.005 / 1.96], rtol=0.01)


def test_weighted_counts_are_their_rate_in_the_sample():
    table = published.hidden_counts(0, "Beta", 300).dropna().assign(w=17.3)
    survey = table.assign(k=table.k * table.w, all=table.n * table.w)
    for count, size in (("successes", "trials"), ("events", "exposure")):
        weighted = eb.shrink(survey, **{count: "k", size: "all"}, n="n")
        assert_allclose(weighted[RESULTS], eb.shrink(table, **{count: "k", size: "n"})[RESULTS])


def raw_rows():
    random = np.random.default_rng(0)
    group = random.integers(80, size=900)
    y, trials = random.normal(random.normal(size=80)[group]), random.integers(0, 9, 900)
    columns = {"g": group, "y": y, "won": 1 * (y > 0), "w": random.lognormal(size=900)}
    return pd.DataFrame(columns | {"n": trials, "k": random.binomial(trials, 0.1 + group / 200)})


@pytest.mark.parametrize(("count", "size"), [("successes", "trials"), ("events", "exposure")])
def test_counts_are_summed_within_groups(count, size):
    table, roles = raw_rows(), {count: "k", size: "n"}
    result, sums = eb.shrink(table, **roles, by="g"), table.groupby("g")[["k", "n"]].sum()
    assert_allclose(result[RESULTS], eb.shrink(sums, **roles)[RESULTS])
    assert_allclose(result[["size", "raw"]], np.c_[sums.n, sums.k / sums.n])
    weighted = table.assign(k=9 * table.k, all=9 * table.n)
    assert_allclose(
        eb.shrink(weighted, **roles | {size: "all"}, n="n", by="g")[RESULTS], result[RESULTS]
    )


def test_survey_weights_count_by_their_effective_size():
    table = raw_rows()

    def summarize(rows):
        size, mean = rows.w.sum() ** 2 / (rows.w**2).sum(), np.average(rows.y, weights=rows.w)
        error = np.sqrt(np.cov(rows.y, aweights=rows.w) / size)
        return pd.Series(
            {"x": mean, "se": error, "n": size, "k": np.average(rows.won, weights=rows.w) * size}
        )

    means = table.groupby("g")[["y", "w", "won"]].apply(summarize)
    result = eb.shrink(table, values="y", by="g", weights="w")
    assert_allclose(result[["size", "raw"]], np.c_[table.groupby("g").size(), means.x])
    assert_allclose(result[RESULTS], eb.shrink(means, **KNOWN, n="n")[RESULTS], rtol=1e-5)
    rates = eb.AutoCountShrinker("binomial").fit(means[["k", "n"]].clip(upper=means.n, axis=0))
    shares = eb.shrink(table, values="won", by="g", weights="w").shrunk
    assert_allclose(shares, rates.predict(means[["k", "n"]].clip(upper=means.n, axis=0)), rtol=1e-5)
    equal = eb.shrink(table.assign(w=0.3), values="y", by="g", weights="w")
    assert_frame_equal(equal, eb.shrink(table, values="y", by="g"))


@pytest.mark.parametrize("target", ["y", "won"])
def test_sample_weights_of_the_encoder_are_repeats(target):
    table = raw_rows()
    repeated = table.loc[table.index.repeat(table.n)]
    weighted = eb.ShrinkageEncoder().fit(table[["g"]], table[target], sample_weight=table.n)
    plain = eb.ShrinkageEncoder().fit(repeated[["g"]], repeated[target])
    assert_allclose(weighted.transform(table[["g"]]), plain.transform(table[["g"]]))
    halves = [
        (table.index[table.index % 2 == k], table.index[table.index % 2 != k]) for k in (0, 1)
    ]
    crossed = weighted.set_params(cv=halves).fit_transform(
        table[["g"]], table[target], sample_weight=table.n
    )
    even = repeated[repeated.index % 2 == 0]
    assert_allclose(
        crossed[1::2], plain.fit(even[["g"]], even[target]).transform(table[["g"]][1::2])
    )


def test_stars_stay_inside_their_range():
    random = np.random.default_rng(1)
    group, latent = np.arange(2000) // 5, random.normal(4, 0.4, 400)
    table = pd.DataFrame({"y": np.rint(random.normal(latent[group], 0.8)).clip(1, 5), "g": group})
    table.loc[table.groupby("g").y.transform("min") == 5, "y"] = [4, 5, 5, 5, 5] * (
        table.groupby("g").y.min() == 5
    ).sum()
    mu = 1 + sum(stats.norm.sf(edge, latent, 0.8) for edge in np.arange(1.5, 5))
    free, bounded = (
        eb.TableShrinker(values="y", by="g", bounds=b).fit(table) for b in (None, (1, 5))
    )
    assert (
        free.predict_interval(table, 0.999).max()
        > 5
        >= bounded.predict_interval(table, 0.999).max()
    )
    assert covered(result := bounded.transform(table), mu) > 0.86
    assert mse(result.shrunk, mu) < 1.02 * mse(free.predict(table), mu)


def test_values_may_stray_beyond_the_bounds_of_their_means():
    random = np.random.default_rng(0)
    group, mu = np.arange(3000) // 5, random.exponential(0.5, 600)
    table = pd.DataFrame({"y": random.normal(mu[group]), "g": group})
    result = eb.shrink(table, values="y", by="g", bounds=(0, None))
    means = table.groupby("g").y.agg(x="mean", se="sem", n="size")
    assert_allclose(
        eb.shrink(means, **KNOWN, n="n", bounds=(0, None))[RESULTS], result[RESULTS], atol=1e-9
    )
    assert result.low.min() == 0
    assert covered(result, mu) > 0.86


def test_a_row_may_pass_within_its_rounding():
    table = ratios().query("p < 0.05 and x > 0.1").reset_index(drop=True).round(2)
    table.loc[0, ["x", "se"]] = [1.03, 0.02]  # 1.5 standard errors, or up to 2.3
    assert eb.shrink(table, **KNOWN, scale="log", selected=0.05).shrunk.notna().all()
    table.loc[0, "x"] = 1.02
    with pytest.raises(ValueError, match=r"1\.02 in row 0, which is not significant"):
        eb.shrink(table, **KNOWN, scale="log", selected=0.05)


def test_hidden_counts_go_with_a_covariate_of_many_levels():
    random, table = np.random.default_rng(0), published.hidden_counts(0, "Beta", 2000)
    table["state"] = (state := random.integers(50, size=2000)).astype(str)
    table["mu"] *= random.lognormal(0, 0.4, 50)[state]
    table["k"] = pd.Series(random.binomial(table.n, table.mu)).where(lambda k: k > 10)
    roles = {"successes": "k", "trials": "n", "suppressed": (0, 10)}
    plain, result = (
        eb.shrink(table, **roles, covariates=c)[table.k.isna()] for c in (None, "state")
    )
    assert mse(result.shrunk, result.mu) < 0.6 * mse(plain.shrunk, plain.mu)
    assert covered(result, result.mu) > 0.86


CALLS = {
    "hits": (
        lambda: ratios().query("p < 0.05"),
        {"estimate": "x", "p_value": "p", "scale": "log", "selected": 0.05},
        "p-value under 0.05",
    ),
    "bounds": (estimates, LIMITS | {"bounds": (-9, 9)}, "between -9 and 9"),
    "control": (
        lambda: published.experiments(0, "Normal", 60, 4).sample(frac=1, random_state=0),
        KNOWN | {"control": "test", "control_se": "control_se"},
        "same 'test' share a control",
    ),
    "counties": (
        lambda: published.hidden_counts(0, "With a covariate", 400),
        {"events": "k", "exposure": "n", "suppressed": (0, 10), "covariates": "z"},
        "between 0 and 10",
    ),
    "weights": (raw_rows, {"values": "y", "by": "g", "weights": "w"}, "survey weights"),
    "sums": (raw_rows, {"successes": "k", "trials": "n", "by": "g"}, "are summed"),
}


@pytest.mark.parametrize(("make", "roles", "assumed"), CALLS.values(), ids=CALLS)
def test_every_kind_of_table_gives_the_same(make, roles, assumed):
    model = eb.TableShrinker(**roles).fit(table := make())
    expected = numbers(model.transform(table))
    assert np.isfinite(expected).all()
    assert assumed in " ".join(model.summary().split())
    assert "None was left out" in " ".join(model.summary().split())
    for convert in KINDS.values():
        assert_allclose(numbers(model.transform(convert(table))), expected)
    assert_allclose(numbers(model.transform(pl.from_pandas(table).lazy()).head(3)), expected[:3])
    parts = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=5, sort=False)
    assert_allclose(numbers(eb.shrink(parts, **roles).compute()), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        ({}, KNOWN | {"margin": "margin"}, "conflict"),
        ({}, KNOWN | {"level": 0.9}, "use coverage="),
        ({}, LIMITS | {"level": 95}, "level must be"),
        ({}, {"estimate": "x", "interval": "lower"}, "two columns"),
        ({}, {"estimate": "x", "interval": ("upper", "lower")}, "limits swapped"),
        ({"x": 40.0}, LIMITS, "outside its own limits"),
        ({"p": 7.3}, {"estimate": "x", "p_value": "p"}, "minus the log"),
        ({}, KNOWN | {"scale": "log"}, "no ratio"),
        ({}, KNOWN | {"scale": "logit"}, "scale must be"),
        ({}, {"estimate": "x", "margin": "margin", "scale": "log"}, "not built"),
        ({}, KNOWN | {"selected": 0.05}, "not significant"),
        ({}, KNOWN | {"selected": 0.05, "bounds": (0, 1)}, "not built"),
        ({}, KNOWN | {"selected": 0.05, "shrinker": eb.NEST()}, "no other is built"),
        ({"x": 9.0}, KNOWN | {"selected": 0.05, "df": 4.0}, "not built for under 10"),
        ({}, KNOWN | {"bounds": (1, 0)}, "low < high"),
        ({}, KNOWN | {"bounds": (50, None)}, "noise cannot explain"),
        ({}, KNOWN | {"control": "p"}, "needs control_se="),
        ({}, KNOWN | {"control": "p", "control_se": 1.2}, "includes that of the control"),
        ({}, KNOWN | {"control": "p", "control_se": 0.1, "df": 5.0}, "not built"),
        ({}, KNOWN | {"weights": "p"}, "cannot go with"),
        ({}, {"estimate": ["x", "mu"], "se": ["se", "se"], "bounds": (0, 1)}, "not built"),
        ({}, {"events": "p", "exposure": 1, "suppressed": (0, 5), "by": "x"}, "not built"),
        ({}, {"events": "p", "exposure": 1, "suppressed": (5, 1)}, "end of suppressed"),
        ({}, {"events": "p", "exposure": 1, "suppressed": 5}, "must be a pair"),
        ({}, {"values": "x", "by": "p", "weights": "mu"}, "negative"),
    ],
)
def test_what_cannot_be_done_is_an_error(change, roles, message):
    with pytest.raises(ValueError, match=message):
        eb.shrink(estimates().assign(**change), **roles)


def shrunk_already():
    return eb.shrink(estimates(n=2000), **KNOWN, prefix="eb_").eval("x = eb_shrunk")


@pytest.mark.parametrize(
    ("make", "roles", "message"),
    [
        (lambda: estimates(n=3000).query("p < 0.01"), KNOWN | {"selected": 0.05}, "about 0.01"),
        (
            lambda: estimates(n=900).query("p < 0.05").eval("up = x > 0"),
            KNOWN | {"selected": 0.05, "covariates": "up"},
            "'up' shares the random error",
        ),
        (
            lambda: published.hidden_counts(0, "Beta", 400).eval("g = n % 40"),
            {"successes": "k", "trials": "n", "by": "g"},
            "without by=, name suppressed",
        ),
        (
            lambda: raw_rows().eval("sample = 20 * n"),
            {"successes": "k", "trials": "n", "n": "sample"},
            "the two swapped",
        ),
        (ratios, LIMITS, 'Without scale="log"'),
        (lambda: estimates() + 20, LIMITS | {"scale": "log"}, 'leave out scale="log"'),
        (lambda: ratios().eval("OR = x"), {"estimate": "OR", "se": "se"}, 'Name scale="log"'),
        (lambda: estimates().eval("moe = se"), {"estimate": "x", "se": "moe"}, "in margin="),
        (
            lambda: estimates().eval("B19013_001M = se"),
            {"estimate": "x", "se": "B19013_001M"},
            "in margin=",
        ),
        (lambda: estimates(n=3000), {"estimate": "x", "se": "margin"}, "belongs in margin="),
        (shrunk_already, {"estimate": "eb_shrunk", "se": "se"}, "named like .* shrunk already"),
        (shrunk_already, {"estimate": "x", "se": "eb_std"}, "shrunk already"),
        (lambda: estimates(n=3000).query("p < 0.05"), KNOWN, "name in selected="),
        (
            lambda: published.hidden_counts(0, "Beta", 400),
            {"successes": "k", "trials": "n"},
            r"name suppressed=\(0, 10\)",
        ),
        (
            lambda: published.hidden_counts(0, "Beta", 400),
            {"successes": "k", "trials": "n", "suppressed": (0, 11)},
            "narrow the range",
        ),
    ],
)
def test_a_warning_names_the_role(make, roles, message):
    with pytest.warns(NoiseModelWarning) as caught:
        eb.shrink(make(), **roles)
    assert any(re.search(message, str(each.message)) for each in caught)


def test_counts_that_are_missing_by_chance_get_no_warning():
    random = np.random.default_rng(0)
    for mean in (2, 30, 1000):
        count = np.where(
            random.random(500) < 0.3, np.nan, random.poisson(random.gamma(20, mean / 20, 500))
        )
        result = eb.shrink({"k": count}, events="k", exposure=1)
        assert_array_equal(np.isnan(result["shrunk"]), np.isnan(count))


@pytest.mark.parametrize("least", [0, 0.001])
def test_many_p_values_that_are_too_small_to_print(least):
    random = np.random.default_rng(0)
    se, mu = random.uniform(0.05, 0.3, 2000), random.normal(0, 0.4, 2000)
    p = 2 * stats.norm.sf(abs(x := random.normal(mu, se)) / se)
    with pytest.warns(NoiseModelWarning) as caught:
        result = eb.shrink({"x": x, "p": p.clip(least).round(3)}, estimate="x", p_value="p")
    assert "too small or too rounded" in str(caught[0].message)
    assert covered(result, mu) > 0.86


def test_rounding_may_put_a_mean_at_its_bound_or_a_control_at_its_difference():
    stars = raw_rows().assign(y=lambda t: np.rint(t.y + 3).clip(1, 5))
    means = stars.groupby("g").y.agg(x="mean", se="sem", n="size")
    means.iloc[0, 0] = 5
    model = eb.TableShrinker(**KNOWN, n="n", bounds=(1, 5)).fit(means)
    assert isinstance(model.shrinker_, eb.StabilizedShrinker)
    table = published.experiments(0, "Normal", 400, 4)
    table[["se", "control_se"]] = (table[["se", "control_se"]] / 40).round(2) * 40
    assert (table.se == table.control_se).any()
    assert published.scored(table, **KNOWN, control="test", control_se="control_se")[1] > 0.86


def test_a_level_whose_counts_are_all_hidden_may_have_any_lower_rate():
    random, level = np.random.default_rng(0), np.arange(900) % 3
    mu, size = (
        random.gamma(10, 0.1, 900) * np.array([0.001, 0.1, 0.3])[level],
        random.uniform(50, 300, 900),
    )
    table = pd.DataFrame({"k": random.poisson(mu * size), "n": size, "g": level.astype(str)})
    table["k"] = table.k.where(table.k > 10)
    result = eb.shrink(table, events="k", exposure="n", covariates="g", suppressed=(0, 10))
    assert min(covered(result[level == k], mu[level == k]) for k in range(3)) > 0.86


def strong_effects():
    random = np.random.default_rng(0)
    mu, se = random.normal(0, 6, 600), random.uniform(0.5, 1.5, 600)
    x = random.normal(mu, se)
    return pd.DataFrame({"x": x.round(2), "p": 2 * stats.norm.sf(abs(x) / se), "mu": mu})


def floored_but_for_one(p):
    return p.clip(0.001).round(3).mask(p.index == abs(p - 0.0004).idxmin(), 0.0004)


def written_with_a_limit(p):
    return p.round(3).astype(str).mask(p < 0.001, "<0.001")


def stars(p):
    return np.select([p < 0.001, p < 0.01, p < 0.05], [0.001, 0.01, 0.05], p.round(2).clip(0.06))


@pytest.mark.parametrize("publish", [floored_but_for_one, written_with_a_limit, stars])
def test_p_values_that_are_limits(publish):
    table = strong_effects()
    with pytest.warns(NoiseModelWarning) as caught:
        result = eb.shrink(table.assign(p=publish(table.p)), estimate="x", p_value="p")
    assert "too small or too rounded" in str(caught[0].message)
    assert covered(result, table.mu) > 0.86
    assert mse(result.shrunk, table.mu) < 1.1 * mse(table.x, table.mu)


def test_a_written_limit_in_an_array_is_a_pile():
    table = strong_effects()
    with pytest.warns(NoiseModelWarning):
        written = with_standard_errors(table.x, p_value=written_with_a_limit(table.p))
    with pytest.warns(NoiseModelWarning):
        piled = with_standard_errors(table.x, p_value=table.p.round(3).clip(0.001))
    is_under = table.p < 0.001
    assert_allclose(written[is_under], piled[is_under], rtol=0.05)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("values", ["y", "won"])
def test_survey_weights_have_no_unit(values, unit):
    table, roles = raw_rows(), {"values": values, "by": "g", "weights": "w"}
    result = eb.shrink(table.assign(w=unit * table.w), **roles)
    assert_allclose(result[RESULTS], eb.shrink(table, **roles)[RESULTS], rtol=1e-5)


@pytest.mark.parametrize(("limit", "lower"), [(0.05, "<0.01"), (0.001, "<0.0001")])
def test_one_row_with_a_lower_limit_does_not_bound_the_others(limit, lower):
    table = strong_effects()
    written = table.p.round(3).astype(str).mask(table.p < limit, f"<{limit}")
    written[table.p.idxmin()] = lower
    with pytest.warns(NoiseModelWarning):
        result = eb.shrink(table.assign(p=written), estimate="x", p_value="p")
    assert covered(result, table.mu) > 0.86
    assert mse(result.shrunk, table.mu) < 1.1 * mse(table.x, table.mu)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["<0.05", ">0.05"], "only limits"),
        (["<0.05", None], "only limits"),
        (["<0.05", "<0.05"], "only limits"),
        (["<0,001", "0.2"], "'<0,001'"),
    ],
)
def test_p_values_that_give_no_standard_error(written, message):
    with pytest.raises(ValueError, match=message):
        eb.shrink({"x": [3, 0.5, -4, 1], "p": written * 2}, estimate="x", p_value="p")


@pytest.mark.parametrize(
    ("significant", "other"), [(0.05, 1.0), (0.01, 1.0), (0.0, 1.0), ("0.05", "1"), ("<0.05", "1")]
)
def test_limits_that_are_given_as_numbers_give_no_standard_error(significant, other):
    table = strong_effects()
    table["p"] = np.where(table.p < 0.05, significant, other)
    with pytest.raises(ValueError, match="only limits"):
        eb.TableShrinker(estimate="x", p_value="p").fit(table)


@pytest.mark.parametrize("decimals", [1, 2, 3])
@pytest.mark.parametrize("is_floored", [False, True])
def test_rounded_p_values_still_give_standard_errors(decimals, is_floored):
    x = np.random.default_rng(0).normal(0, 2, 300)
    p = (2 * stats.norm.sf(abs(x))).round(decimals).clip(is_floored * 10.0**-decimals)
    with pytest.warns(NoiseModelWarning):
        sigma = with_standard_errors(x, p_value=p)[:, 1]
    assert_allclose(np.median(sigma), 1, rtol=0.05)


@pytest.mark.parametrize(("x", "p"), [([0.02], [1.0]), ([4.0, 5.0], [0, 0]), ([0, 0], [0.9, 0.7])])
def test_a_few_new_rows_whose_p_values_tell_nothing_get_no_information(x, p):
    with pytest.warns(NoiseModelWarning):
        assert np.all(with_standard_errors(x, p_value=p)[:, 1] == np.inf)
