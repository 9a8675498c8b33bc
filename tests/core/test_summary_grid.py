"""Interpolated posterior summaries against the exact ones."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_ebshrink as eb
from sklearn_ebshrink._core.posteriors import summary_grid

MEANS = {
    "heavy tails": lambda random, n: random.standard_t(3, n),
    "zeros": lambda random, n: random.normal(2, 1, n) * (random.random(n) < 0.3),
    "zeros and heavy tails": lambda random, n: (
        2 * random.standard_t(2, n) * (random.random(n) < 0.3)
    ),
    "two points": lambda random, n: 3.0 * random.integers(2, size=n) - 1,
}


def with_and_without_grid(fast):
    slow = copy(fast)
    # As a table of a million rows would have it.
    fast._grid, slow._grid = replace(fast._grid, n_training_rows=10**6), None
    return fast, slow


@pytest.fixture(scope="module", params=MEANS)
def fits(request):
    random, n = np.random.default_rng(0), 60_000
    sigma = np.where(np.arange(n) % 20, random.uniform(0.1, 2.5, n), 10 ** random.uniform(-3, 2, n))
    X = np.column_stack([random.normal(MEANS[request.param](random, n), sigma), sigma])
    fast, slow = with_and_without_grid(eb.NPMLE(0.0).fit(X))
    return fast, slow, np.vstack([X[:1500], [[1e9, 1], [1, 0], [np.nan, np.inf], [np.nan, 1]]])


def test_the_grid_is_within_its_promise(fits):
    fast, slow, X = fits
    (mean, std), (slow_mean, slow_std) = (m.predict(X, return_std=True) for m in (fast, slow))
    assert_allclose(std, slow_std, rtol=0.01)
    assert not (np.abs(mean - slow_mean) > 5e-4 * X[:, 1]).any()
    interval, slow_interval = fast.predict_interval(X), slow.predict_interval(X)
    assert_array_equal(np.isnan(interval), np.isnan(slow_interval))
    assert not (np.abs(interval - slow_interval) > 0.01 * slow_std[:, np.newaxis]).any()
    is_quick = fast._posterior_rule.n_components <= summary_grid.FEW_COMPONENTS
    assert is_quick or (interval != slow_interval).mean() > 0.2  # the grid was in use
    for atol, rtol in ((1e-3, 0), (1e-300, 0.05)):
        assert_allclose(fast.predict_lfsr(X), slow.predict_lfsr(X), rtol, atol)
        assert_allclose(fast.predict_exceedance(X, 1), slow.predict_exceedance(X, 1), rtol, atol)


def test_a_row_does_not_depend_on_the_others(fits):
    fast, _, X = fits
    for part in (slice(3), slice(-4, None)):
        assert_allclose(fast.predict_interval(X[part]), fast.predict_interval(X[:])[part], 1e-8)


def test_rows_that_share_their_degrees_of_freedom_are_interpolated_and_others_are_not():
    random, n = np.random.default_rng(0), 12_000
    sigma = np.exp(random.normal(0, 0.4, n))
    x = random.normal(2 * random.standard_t(3, n), sigma)
    X = np.column_stack([x, sigma * np.sqrt(random.chisquare(4, n) / 4), np.full(n, 4)])
    fast, slow = with_and_without_grid(eb.ModeratedShrinker(cv=2).fit(X))
    new = np.vstack([X[:500], [[1e6, 1, 4], [2, 1e-9, 4], [2, 1, 30]]])
    ours, exact = fast.posterior(new), slow.posterior(new)
    errors = np.abs(ours.interval() - exact.interval()) / exact.std()[:, np.newaxis]
    assert errors.max() < 0.01
    assert np.median(errors) > 1e-8 > errors[-1].max()
    assert_allclose(ours.lfsr(), exact.lfsr(), atol=1e-3)
