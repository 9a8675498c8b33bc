"""The quick summaries of mixtures against slow, obvious ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sklearn_ebshrink._core.mixtures.row_mixtures import RowMixtures


@pytest.fixture(scope="module")
def mixtures():
    """With peaks far apart, of unlike widths and weights, and with an atom in half of the rows."""
    random, shape = np.random.default_rng(0), (5, 2000)
    weights = random.dirichlet(np.full(5, 0.3), shape[1]).T
    means = random.normal(size=shape) * 10 ** random.uniform(-1, 2, shape[1])
    scales = 10 ** random.uniform(-3, 1, shape)
    scales[0, ::2] = means[0, ::4] = 0
    return RowMixtures(weights, means, scales)


def tail(mixtures, value, side):
    """The probability of `value` or less, or of `value` or more."""
    gaps, is_atom = side * (value - mixtures.means), mixtures.scales == 0
    each = np.where(is_atom, gaps >= 0, norm.cdf(gaps / (mixtures.scales + is_atom)))
    return (mixtures.weights * each).sum(axis=0)


@pytest.mark.parametrize("level", [1e-12, 0.001, 0.05, 0.5, 0.95, 1 - 1e-9])
def test_quantiles_against_bisection(mixtures, level):
    side, target = (1, level) if level <= 0.5 else (-1, 1 - level)
    outer, inner = side * np.outer([-1e4, 1e4], np.ones(2000))
    for _ in range(80):
        is_short = tail(mixtures, middle := (outer + inner) / 2, side) < target
        outer, inner = np.where(is_short, [middle, inner], [outer, middle])
    errors = (mixtures.quantile(level) - inner) / np.sqrt(mixtures.variance())
    assert_allclose(errors, 0, atol=1e-7)


@pytest.mark.parametrize("value", [0.0, 3.0, -150.0])
def test_tails_keep_their_digits(mixtures, value):
    below, at, above = mixtures.tails(value).T
    assert_allclose(below + at, tail(mixtures, value, 1), rtol=1e-12, atol=1e-300)
    assert_allclose(above + at, tail(mixtures, value, -1), rtol=1e-12, atol=1e-300)
