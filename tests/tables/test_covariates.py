"""Covariates that are missing, new, or have many levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb
from benchmarks.common import mse
from benchmarks.tables import with_levels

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


@pytest.mark.parametrize("n_levels", [5, 100])
def test_an_unseen_category_gets_the_fit_without_covariates(n_levels):
    table, new = with_levels(1000, n_levels), {"x": [2, 2], "se": [1, 1], "level": ["new", None]}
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
        assert 0.87 < covered(result) < 0.93
    assert len(pickle.dumps(model)) < 500_000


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
