"""Tables of group means, and the raw rows behind them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks import group_means
from benchmarks.common import quietly
from benchmarks.encoder import random_intercept
from sklearn_ebshrink.exceptions import NoiseModelWarning

from ..helpers import mse

SIZED = {"estimate": "mean", "se": "sem", "n": "size"}
RESULTS = ["shrunk", "std", "low", "high"]
# The true means, values around them, and their bounds.
KINDS = {
    "normal": (lambda r, n: r.normal(0, 0.6, n), lambda r, mu: r.normal(mu), (-np.inf, np.inf)),
    "skewed": (
        lambda r, n: r.lognormal(0, 0.4, n),
        lambda r, mu: mu * r.lognormal(-0.5, 1, len(mu)),
        (-np.inf, np.inf),
    ),
    "0/1": (lambda r, n: r.beta(2, 4, n), lambda r, mu: 1.0 * r.binomial(1, mu), (0, 1)),
    "counts": (lambda r, n: r.gamma(1.5, 1, n), lambda r, mu: 1.0 * r.poisson(mu), (0, np.inf)),
    "stars": (
        lambda r, n: 1 + 4 * r.beta(8, 2, n),
        lambda r, mu: 1.0 + r.binomial(4, (mu - 1) / 4),
        (1, 5),
    ),
    "sparse": (
        lambda r, n: 3.0 * (r.random(n) < 0.1),
        lambda r, mu: r.normal(mu),
        (-np.inf, np.inf),
    ),
}


def simulate(kind, n_groups=800, largest=11):
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(n_groups), random.integers(1, largest + 1, n_groups))
    mu = KINDS[kind][0](random, n_groups)
    rows = pd.DataFrame({"group": group, "y": KINDS[kind][1](random, mu[group])})
    return rows, group_means.summarize(rows), mu


@pytest.mark.parametrize("kind", KINDS)
def test_means_match_a_random_intercept_with_honest_intervals(kind):
    _, groups, mu = simulate(kind)
    result = eb.shrink(groups, **SIZED)
    allowed = 0.5 if kind == "sparse" else 1.03
    assert mse(result.shrunk, mu) < allowed * mse(random_intercept(groups), mu)
    is_covered = (result.low <= mu) & (mu <= result.high)
    assert is_covered.mean() > 0.86
    assert is_covered[(groups["size"] == 1) | (groups["sem"] == 0)].mean() > 0.84
    assert is_covered[result.shrunk > result.shrunk.quantile(0.8)].mean() > 0.8
    assert KINDS[kind][2][0] <= result.low.min() < result.high.max() <= KINDS[kind][2][1]


@pytest.mark.parametrize("kind", ["skewed", "stars", "sparse"])
def test_means_are_as_good_as_their_raw_rows(kind):
    rows, groups, _ = simulate(kind, 200)
    expected = eb.shrink(rows, values="y", by="group")[RESULTS]
    assert_allclose(eb.shrink(groups, **SIZED)[RESULTS], expected, atol=1e-6)
    printed = rows.groupby("group").y.agg(["mean", "std", "size"])
    result = eb.shrink(printed, estimate="mean", sd="std", n="size")
    assert_allclose(result[["shrunk", "shrunk_std", "low", "high"]], expected, atol=1e-6)
    assert result["std"].equals(printed["std"])


@pytest.mark.parametrize("kind", ["0/1", "sparse"])
def test_the_summaries_describe_the_draws_and_survive_a_pickle(kind):
    groups = simulate(kind, 150)[1]
    model = pickle.loads(pickle.dumps(eb.TableShrinker(**SIZED).fit(groups)))
    assert np.count_nonzero(model.shrinker_.weights_) == (2 if kind == "sparse" else 1)
    empty = pd.DataFrame({"mean": [np.nan], "sem": np.nan, "size": 0})
    posterior = model.posterior(pd.concat([groups[:15], empty]))
    draws, std = posterior.sample(40_000), posterior.std()
    assert np.abs((draws.mean(axis=1) - posterior.mean()) / std).max() < 0.03
    assert_allclose(draws.std(axis=1), std, rtol=0.06)
    for level in (0.05, 0.5, 0.95):
        quantile = posterior.quantile(level)
        assert ((draws < quantile[:, None]).mean(axis=1) < level + 0.01).all()
        assert_allclose(
            (draws <= quantile[:, None]).mean(axis=1), posterior.cdf(quantile), atol=0.01
        )
        assert (posterior.cdf(quantile) > level - 1e-6).all()


@pytest.mark.parametrize(
    ("n_groups", "sizes", "log_sd"), [(500, (20, 40), 1), (400, (100, 2000), 2.5)]
)
def test_variances_that_truly_differ_are_used(n_groups, sizes, log_sd):
    random = np.random.default_rng(0)
    size, sd = random.integers(*sizes, n_groups), random.lognormal(log_sd, 1, n_groups)
    mu = random.normal(size=n_groups)
    sem = sd * np.sqrt(random.chisquare(size - 1) / (size - 1) / size)
    X = np.column_stack([random.normal(mu, sd / np.sqrt(size)), sem, size])
    oracle = X[:, 0] / (1 + sd**2 / size)
    assert mse(eb.StabilizedShrinker().fit(X).predict(X), mu) < 1.15 * mse(oracle, mu)


def test_a_far_group_stays_only_if_its_values_agree():
    rows = simulate("normal")[0]
    model = eb.TableShrinker(values="y", by="group").fit(rows)
    new = {"group": [0] * 20 + [1] * 20, "y": [5.9, 6.1] * 10 + [0] * 19 + [120]}
    agreeing, wild = model.transform(new)["shrunk"]
    assert agreeing == pytest.approx(6, abs=0.01)
    assert wild == pytest.approx(6 * 0.36 / (0.36 + 1 / 20), rel=0.05)


def test_new_groups_may_lie_beyond_the_values_that_were_seen():
    model = eb.TableShrinker(values="y", by="group").fit(simulate("stars")[0])
    assert model.transform({"group": [0] * 40, "y": [7, 8] * 20})["low"][0] > 6


def test_very_skewed_values():
    random = np.random.default_rng(9)
    group = np.repeat(np.arange(45), random.integers(2, 30, 45))
    groups = pd.Series(random.lognormal(8, 2.5, len(group))).groupby(group).agg([*SIZED.values()])
    truth = np.exp(8 + 2.5**2 / 2)
    assert mse(quietly(lambda: eb.shrink(groups, **SIZED)).shrunk, truth) < 0.3 * mse(
        groups["mean"], truth
    )


def test_a_standard_deviation_needs_a_size():
    groups = simulate("normal", 30)[1]
    with pytest.raises(ValueError, match="sd='var' needs n="):
        eb.shrink(groups, estimate="mean", sd="var")
    with pytest.raises(ValueError, match="se='sem' and sd='var' conflict"):
        eb.shrink(groups, **SIZED, sd="var")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t, "Column 'size' seems to hold the sample size.*n='size'"),
        (lambda t: t.rename(columns={"size": "pupils"}), "n='pupils'"),
        (lambda t: t.dropna().rename(columns={"size": "pupils"}), "n='pupils'"),
        (lambda t: t.drop(columns="size"), "'sem' look as if they came from a handful"),
    ],
)
def test_advice_to_name_the_size_clears_the_warning(change, message):
    groups = simulate("normal", 300)[1]
    with pytest.warns(NoiseModelWarning) as caught:
        eb.shrink(change(groups), estimate="mean", se="sem")
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()
    assert eb.shrink(groups, **SIZED).shrunk.notna().all()


def test_noisy_standard_errors_show_in_the_spread_alone():
    random = np.random.default_rng(0)
    table = {"x": random.normal(0, 1.15, 3000), "se": np.sqrt(random.chisquare(2, 3000) / 6)}
    with pytest.warns(NoiseModelWarning, match="handful of values"):
        eb.shrink(table, estimate="x", se="se")
    assert np.isfinite(eb.shrink(table, estimate="x", se="se", df=2)["shrunk"]).all()


def test_a_known_standard_error_beside_its_size_is_fine():
    size = np.random.default_rng(0).integers(2, 20, 300)
    table = {"x": np.random.default_rng(1).normal(0, np.sqrt(1 + 1 / size)), "se": size**-0.5}
    model = eb.TableShrinker(estimate="x", se="se").fit(table | {"n": size})
    assert "Nothing was found" in model.summary()


def test_advice_speaks_of_the_role_that_was_given():
    x, sigma = eb.datasets.make_computed_errors(case="correlation", random_state=0).X.T[:2]
    with pytest.warns(
        NoiseModelWarning, match="'v', the estimate has only .* that variance= states"
    ):
        eb.shrink({"x": x, "v": sigma**2}, estimate="x", variance="v", shrinker=eb.FayHerriot())
    with pytest.warns(NoiseModelWarning, match="in n=, not df="):
        eb.shrink({"x": x[:600], "s": sigma[:600]}, estimate="x", se="s", df=1000)


@pytest.mark.parametrize("name", ["Blackmore", "breaches", "ohio", "evals", "Bundesliga"])
def test_real_means(name):
    rows = group_means.load(*next(task for task in group_means.TASKS if task[1] == name))
    methods = {key: each for key, each in group_means.METHODS.items() if "Without" not in key}
    intercept, *ours = group_means.relative_errors(rows, 2, methods)
    assert max(ours) < intercept + 0.1


def test_real_means_without_sizes_are_no_worse_than_raw():
    rows = group_means.load("nlme", "Remifentanil", "ID", "Amt")
    assert group_means.relative_errors(rows, 2, {"": group_means.without_sizes})[0] < 0.9


def test_doubt_of_noisy_standard_errors_spares_precise_rows():
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(600), np.r_[random.integers(2, 5, 500), np.full(100, 2000)])
    values = pd.Series(random.lognormal(random.normal(0, 0.5, 600)[group]))
    X = values.groupby(group).agg(["mean", "sem"]).to_numpy(copy=True)
    X[0, 1] = 1e6
    with pytest.warns(NoiseModelWarning, match="computed from"):
        model = eb.AutoShrinker().fit(X)
    assert np.median(model.posterior(X[500:]).std() / X[500:, 1]) < 3
    assert np.median(np.abs(model.predict(X[500:]) - X[500:, 0]) / X[500:, 1]) < 0.5


@pytest.mark.parametrize(("role", "name"), [("se", "std"), ("sd", "sem")])
def test_a_spread_in_the_wrong_role(role, name):
    groups = simulate("normal", 40)[0].groupby("group").y.agg(["mean", "sem", "std", "size"])
    with pytest.warns((NoiseModelWarning, eb.exceptions.NoSignalWarning)) as caught:
        eb.shrink(groups, estimate="mean", n="size", prefix="eb_", **{role: name})
    assert any(f"'{name}' is given as {role}=" in str(each.message) for each in caught)


def test_groups_that_are_alike_are_reported():
    groups = simulate("normal", 40)[1].assign(
        mean=lambda t: 0.8 * np.resize([-1, 1], 40) / t["size"] ** 0.5
    )
    with pytest.warns(eb.exceptions.NoSignalWarning):
        assert eb.TableShrinker(**SIZED).fit(groups).shrinker_.collapsed_


def test_a_fixed_smoothing_is_not_ignored():
    with pytest.raises(ValueError, match="A fixed smooth="):
        eb.shrink(
            simulate("normal", 30)[0],
            values="y",
            by="group",
            shrinker=eb.ShrinkageEncoder(smooth=9),
        )
