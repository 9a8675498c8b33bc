"""Counts of which only a range is known."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_ebshrink as eb
from benchmarks import published
from benchmarks.common import quietly
from sklearn_ebshrink.counts import Hidden
from sklearn_ebshrink.counts._conjugate import BetaMixture, GammaMixture


@pytest.mark.parametrize("kind", [BetaMixture, GammaMixture])
def test_a_range_is_the_sum_of_its_counts(kind):
    size, count = np.array([4.0, 30, 900]), np.arange(2, 10)[:, np.newaxis]
    logs, posterior = Hidden(2, 9).posterior(
        kind(np.ones(1), np.array([3.0]), np.array([20.0])), size
    )
    if kind is BetaMixture:
        chances = stats.betabinom.pmf(count, size, 3, 20)
        given = stats.beta(3 + count, 20 + np.maximum(size - count, 0))
    else:
        chances = stats.nbinom.pmf(count, 3, 20 / (20 + size))
        given = stats.gamma(3 + count, scale=1 / (20 + size))
    mean, second = (np.average(given.moment(k), axis=0, weights=chances) for k in (1, 2))
    assert_allclose(logs[0], np.log(chances.sum(axis=0)))
    assert_allclose(np.ravel(posterior.moments()), [*mean, *(second - mean**2)])


@pytest.mark.parametrize("prior", published.RATES)
def test_shown_and_hidden_rows_are_covered(prior):
    _, plain, *stated = quietly(published.suppression_run, 0, prior, 3000)
    assert min(stated) > 0.86
    assert plain < stated[0]


def test_a_range_of_one_value_is_that_value():
    random = np.random.default_rng(0)
    size = random.uniform(5, 50, 1000)
    X = np.column_stack([random.poisson(size * random.gamma(3, 0.03, 1000)), size])
    hidden = np.where(X == 0, np.nan, X)
    shown, stated = (
        eb.AutoCountShrinker().fit(X),
        eb.AutoCountShrinker(suppressed=(0, 0)).fit(hidden),
    )
    assert_allclose(stated.predict_interval(hidden), shown.predict_interval(X), rtol=1e-5)
    assert stated.score(hidden) == pytest.approx(shown.score(X))


@pytest.mark.parametrize("seed", range(3))
def test_hidden_counts_do_not_pass_for_counts_that_vary_too_little(seed):
    """Each stands in the fit as its expected value, which has none of a count's noise."""
    random = np.random.default_rng(seed)
    size = random.lognormal(3, 1, 2000)
    count = random.poisson(size * random.gamma(100, 0.001, 2000))
    X = np.column_stack([np.where(count < 10, np.nan, count), size])
    with warnings.catch_warnings(action="error"):
        model = eb.AutoCountShrinker(suppressed=(0, 9)).fit(X)
    assert model.diagnostics_ == []
