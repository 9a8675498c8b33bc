"""The prior object against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.stats import kstest, norm

from sklearn_ebshrink import MixturePrior

PRIOR = MixturePrior([0.3, 0.1, 0.4, 0.2], [0, 2, -1, 4], [0, 0, 0.7, 2])


def integral(function, x, sigma, upper=40):
    """Of ``function(mu) * likelihood`` against PRIOR, over ``mu <= upper``."""

    def integrand(mu):
        density = 0.4 * norm.pdf(mu, -1, 0.7) + 0.2 * norm.pdf(mu, 4, 2)
        return function(mu) * norm.pdf(x, mu, sigma) * density

    atoms = [
        w * function(at) * norm.pdf(x, at, sigma) for w, at in [(0.3, 0), (0.1, 2)] if at <= upper
    ]
    return quad(integrand, -12, upper, points=[min(x, upper)], epsabs=1e-14)[0] + sum(atoms)


@pytest.mark.parametrize(("x", "sigma"), [(0.2, 0.5), (1.9, 0.3), (-3, 1), (9, 2)])
def test_against_quadrature(x, sigma):
    total = integral(np.ones_like, x, sigma)
    mean = integral(lambda mu: mu, x, sigma) / total

    def cdf(value):
        return integral(np.ones_like, x, sigma, value) / total

    assert PRIOR.marginal_density(x, sigma) == pytest.approx(total)
    assert PRIOR.posterior_mean(x, sigma) == pytest.approx(mean)
    variance = integral(lambda mu: (mu - mean) ** 2, x, sigma) / total
    assert PRIOR.posterior_variance(x, sigma) == pytest.approx(variance)
    assert PRIOR.posterior_cdf(x, sigma, 1) == pytest.approx(cdf(1))
    assert PRIOR.posterior_lfsr(x, sigma) == pytest.approx(min(cdf(0), 1 - cdf(-1e-12)), abs=1e-9)
    for level in (0.001, 0.05, 0.5, 0.8, 0.99):
        quantile = PRIOR.posterior_quantile(x, sigma, level)
        assert cdf(quantile - 1e-9) - 1e-7 <= level <= cdf(quantile) + 1e-7


def test_draws_follow_the_posterior():
    draws = PRIOR.sample_posterior([1.0, -1.0], 1.5, 20_000, random_state=0)
    for value in (-1, 0, 1, 2):
        assert_allclose(
            (draws <= value).mean(axis=1), PRIOR.posterior_cdf([1, -1], 1.5, value), atol=0.012
        )
    assert kstest(MixturePrior(1, 2, 3).sample(5000, 0), norm(2, 3).cdf).pvalue > 0.001


@pytest.mark.parametrize("prior", [PRIOR, MixturePrior([0.5, 0.5], [0, 3])])
def test_far_tails(prior):
    x, sigma = np.array([[-1e12], [-50], [40], [1e6]]), np.array([1e-6, 1, 1e6])
    for probability in (prior.posterior_lfsr(x, sigma), prior.posterior_cdf(x, sigma)):
        assert ((probability >= 0) & (probability <= 1)).all()
    assert np.isfinite(prior.marginal_log_density(x, sigma)).all()
    assert (
        prior.posterior_quantile(x, sigma, 0.05) <= prior.posterior_quantile(x, sigma, 0.95)
    ).all()


def test_a_tiny_false_sign_rate_keeps_its_precision():
    rate = MixturePrior(1, 0, 1).posterior_lfsr([-20, 20], 1)
    assert_allclose(rate, norm.sf(10 / np.sqrt(0.5)))


def test_zero_and_infinite_sigma_and_nan():
    x, sigma = [7, np.nan, np.nan, 1], [0, np.inf, 1, np.nan]
    assert_allclose(PRIOR.posterior_mean(x, sigma), [7, PRIOR.mean, np.nan, np.nan])
    assert_allclose(PRIOR.posterior_variance(x, sigma), [0, PRIOR.variance, np.nan, np.nan])
    assert_array_equal(PRIOR.posterior_quantile(7, 0, 0.1), 7)


@pytest.mark.parametrize("arguments", [([0.5, 0.6], 0), ([1.5, -0.5], 0), (1, np.nan), (1, 0, -1)])
def test_bad_priors(arguments):
    with pytest.raises(ValueError, match="weights"):
        MixturePrior(*arguments)
