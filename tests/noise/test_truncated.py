"""Selected rows and bounded true values, against quadrature and against the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import sklearn_ebshrink as eb
from benchmarks import published
from benchmarks.common import mse, quietly
from sklearn_ebshrink._core.bayes.bounded import Bounded
from sklearn_ebshrink._core.bayes.prior import Residuals, alone
from sklearn_ebshrink._core.bayes.selected import Selected
from sklearn_ebshrink._core.likelihoods.base import NORMAL
from sklearn_ebshrink._core.likelihoods.student import Student
from sklearn_ebshrink._core.mixtures.row_mixtures import RowMixtures
from sklearn_ebshrink._core.mixtures.truncated import TruncatedMixtures

X, SIGMA = np.array([-2.0, 0.1, 1.3, 4.0]), np.array([0.5, 1.0, 0.3, 2.0])
LATENT = np.linspace(-9, 9, 36_001)[:, np.newaxis]


@pytest.mark.parametrize("df", [None, 12.0])
def test_each_likelihood_and_its_derivatives_against_quadrature(df):
    noise, law = (Student(), stats.t(df)) if df else (NORMAL, stats.norm)
    rows = eb.Rows(
        X,
        SIGMA,
        np.empty((4, 0)),
        df=df and np.full(4, df),
        offset=0 * X,
        zero_distance=0 * X,
        unit=1 + 0 * X,
    )
    bounded, selected = (
        Residuals.of(rows, each, False)
        for each in (Bounded(noise, 0, 2, 0.1), Selected(noise, 0.05))
    )
    reach = law.isf(0.025)
    cases = [
        (bounded, law.pdf((X - LATENT.clip(0, 2)) / SIGMA) / SIGMA),
        (bounded.event, np.abs(LATENT - 1.00025) + 0 * X < 1),
        (selected.event, law.sf(reach - LATENT / SIGMA) + law.sf(reach + LATENT / SIGMA)),
    ]
    for residuals, likelihood in cases:
        below, at, above = (
            np.log((softmax(-((LATENT - mean) ** 2) / 1.4) * likelihood).sum(axis=0))
            for mean in (0.39, 0.4, 0.41)
        )
        expected = at, (below - above) / 0.02, (2 * at - below - above) / 0.01**2
        ours = np.array(alone(residuals, np.array([0.4]), np.array([0.7])))[:, 0]
        assert_allclose(ours, expected, atol=1e-2 if df else 1e-3)


def test_truncated_mixtures_against_scipy():
    means, scales = (
        np.array([[0.5, -30, 3, 1], [2, 1, 40, 1]]),
        np.array([[1, 1, 0.2, 50], [3, 1, 2, 0.1]]),
    )
    ours = TruncatedMixtures(RowMixtures(np.full((2, 4), 0.5), means, scales), 0, 2)
    parts = stats.truncnorm(-means / scales, (2 - means) / scales, means, scales)
    assert_allclose(ours.mean(), parts.mean().mean(axis=0))
    assert_allclose(ours.variance(), parts.var().mean(axis=0) + parts.mean().var(axis=0), rtol=1e-5)
    assert_allclose(ours.tails(0.7)[:, 0], parts.cdf(0.7).mean(axis=0))
    assert_allclose(parts.cdf(ours.quantile(0.2)).mean(axis=0), 0.2)
    draws = ours.sample(20_000, np.random.RandomState(0))
    assert_allclose((ours.quantile(0.2) > draws.T).mean(axis=0), 0.2, atol=0.012)


@pytest.mark.parametrize("prior", published.EFFECTS)
def test_selected_rows_do_nearly_as_well_as_the_whole_table(prior):
    _, whole, plain, _, error, covered = quietly(published.selection_run, 0, prior, 10_000, 0.05)
    assert error < 1.15 * whole < plain
    assert covered > 0.86


def test_few_selected_rows_may_be_zeros():
    runs = [quietly(published.selection_run, seed, "Sparse", 600, 0.05) for seed in range(12)]
    assert np.mean(runs, axis=0)[-1] > 0.86


@pytest.mark.parametrize("case", ["covariate", "sigma", "df"])
def test_selection_with_a_prior_or_noise_that_differs_by_row(case):
    random = np.random.default_rng(0)
    sigma, z = random.lognormal(0, 0.5, 10_000), random.normal(size=10_000)
    center, spread = z * (case == "covariate"), sigma if case == "sigma" else 1
    x = random.normal(mu := random.normal(center, spread), sigma)
    oracle = center + (x - center) * spread**2 / (spread**2 + sigma**2)
    df = 10 if case == "df" else None
    sigma = sigma * np.sqrt(random.chisquare(df, 10_000) / df) if df else sigma
    if df:  # no rule knows the true sigma
        oracle = eb.ModeratedShrinker(df, cv=2).fit(np.c_[x, sigma]).predict(np.c_[x, sigma])
    shown = abs(x / sigma) > (stats.t(df) if df else stats.norm).isf(0.025)
    table = np.column_stack([x, sigma, z][: 2 + (case == "covariate")])[shown]
    posterior = eb.TruncatedShrinker(selected=0.05, df=df).fit(table).posterior(table)
    low, high = posterior.interval().T
    assert mse(posterior.mean(), mu[shown]) < 1.15 * mse(oracle[shown], mu[shown])
    assert np.mean((low <= mu[shown]) & (mu[shown] <= high)) > 0.86


@pytest.mark.parametrize("prior", published.BOUNDED)
def test_bounded_values_are_near_the_oracle(prior):
    oracle, _, _, error, covered = quietly(published.bounds_run, 0, prior, 2000)
    assert error < 1.04 * oracle
    assert covered > 0.86


def test_a_covariate_is_fitted_under_the_bounds():
    random = np.random.default_rng(0)
    z = random.normal(size=3000)
    mu = random.normal(1.5 * z, 0.5).clip(0)
    table = np.column_stack([random.normal(mu), np.ones(3000), z])
    clipped = eb.FayHerriot().fit(table).predict(table).clip(0)
    assert mse(eb.TruncatedShrinker(bounds=(0, None)).fit(table).predict(table), mu) < 0.8 * mse(
        clipped, mu
    )


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (-3, 1000)])
def test_bounds_hold_for_every_row_in_any_units(factor, shift):
    random = np.random.default_rng(0)
    table = (
        published.noisy(random, random.normal(3, 2, 400).clip(1, 5))[["x", "se"]].to_numpy().copy()
    )
    table[:4] = [[np.nan, np.inf], [5, 0], [np.nan, 1], [5.07, 0.01]]
    posterior = eb.TruncatedShrinker(bounds=(1, 5)).fit(table).posterior(table)
    ends, draws = posterior.interval(0.999), posterior.sample(2000)
    assert np.isnan(posterior.mean()).tolist() == [False, False, True] + [False] * 397
    assert (np.nanmin(ends), np.nanmax(ends), np.nanmin(draws), np.nanmax(draws)) == (1, 5, 1, 5)
    assert_allclose(draws.mean(axis=1), posterior.mean(), atol=0.12)
    moved = table * [factor, abs(factor)] + [shift, 0]
    model = eb.TruncatedShrinker(bounds=sorted(shift + factor * np.array([1, 5]))).fit(moved)
    assert_allclose((model.predict(moved) - shift) / factor, posterior.mean(), atol=1e-3)


def test_a_row_that_cannot_have_passed_is_an_error():
    table = [[2.0, 1.03], [-2.5, 1.01], [3.1, 0.98], [1.5, 1.02]]
    assert np.isfinite(eb.TruncatedShrinker(selected=0.05).fit(table[:3]).predict(table)).all()
    with pytest.raises(ValueError, match=r"not significant.* in row 3"):
        eb.TruncatedShrinker(selected=0.05).fit(table)


@pytest.mark.parametrize("seed", range(3))
def test_a_level_that_lies_at_the_bound_spares_the_others(seed):
    random = np.random.default_rng(seed)
    level = random.integers(4, size=1000)
    mu = random.exponential(3, 1000) * (level > 1)
    table = np.column_stack([random.normal(mu), np.ones(1000), np.eye(4)[level]])
    assert mse(eb.TruncatedShrinker(bounds=(0, None)).fit(table).predict(table), mu) < 0.5


def test_bounds_go_with_moderated_standard_errors():
    random = np.random.default_rng(0)
    mu = random.exponential(1, 3000)
    table = np.column_stack([random.normal(mu), np.sqrt(random.chisquare(4, 3000) / 4)])
    clipped = eb.ModeratedShrinker(4, cv=2).fit(table).predict(table).clip(0)
    assert mse(eb.TruncatedShrinker(bounds=(0, None), df=4).fit(table).predict(table), mu) < mse(
        clipped, mu
    )
