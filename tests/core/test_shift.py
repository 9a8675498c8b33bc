"""The fast posterior mean against the prior object's plain one."""

import numpy as np
import pytest

from sklearn_ebshrink import MixturePrior
from sklearn_ebshrink._core.mixtures.shift import posterior_shift


@pytest.mark.parametrize(("rough", "tolerance"), [(False, 1e-9), (True, 1e-5)])
def test_many_components_and_extreme_rows(rough, tolerance):
    random = np.random.default_rng(0)
    means = np.sort(random.standard_cauchy(80))
    prior = MixturePrior(random.dirichlet(np.ones(80)), means, np.abs(means) / 10 * (means > 0))
    sigma = np.append(10 ** random.uniform(-2, 2, 20_000), [1e-8, 1e20])
    x = random.normal(prior.sample(len(sigma), 0), sigma)
    shift, slope, log_density = posterior_shift(prior, x, sigma, rough=rough)
    assert np.abs((x + shift - prior.posterior_mean(x, sigma)) / sigma)[:-2].max() < tolerance
    assert np.abs(1 + slope - prior.posterior_variance(x, sigma) / sigma**2).max() < 10 * tolerance
    assert np.abs(log_density - prior.marginal_log_density(x, sigma)).max() < tolerance
