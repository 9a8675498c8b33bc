import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from benchmarks.counts import npmle_losses, simulate
from sklearn_ebshrink import CountNPMLE
from sklearn_ebshrink.exceptions import NoSignalWarning

from ..helpers import mse, shrink

both_families = pytest.mark.parametrize("family", ["poisson", "binomial"])


@both_families
@pytest.mark.parametrize("row", [[0, 3], [4, 12], [12, 12]])
def test_posterior_against_quadrature(family, row):
    model = CountNPMLE(family, smoothing=0.6).fit(simulate(family, 500, 0)[0])
    prior, (x, known) = model.prior_, row
    # Midpoints on the variance-stabilised scale, where the densities have no poles.
    edges = np.linspace(0, 3 if family == "poisson" else np.pi / 2, 200_001)
    to_rate = np.square if family == "poisson" else lambda u: np.sin(u) ** 2
    rate = to_rate((edges[1:] + edges[:-1]) / 2)[:, np.newaxis]
    if family == "poisson":
        joint = stats.gamma.pdf(rate, prior.alpha, scale=1 / prior.beta) * stats.poisson.pmf(
            x, rate * known
        )
    else:
        joint = stats.beta.pdf(rate, prior.alpha, prior.beta) * stats.binom.pmf(x, known, rate)
    mass, rate = joint @ prior.weights * np.diff(to_rate(edges)), rate[:, 0]
    assert model.score([row]) == pytest.approx(np.log(mass.sum()), abs=1e-6)
    mass /= mass.sum()
    mean, std = mass @ rate, np.sqrt(mass @ (rate - mass @ rate) ** 2)
    ends = np.interp([0.05, 0.95], np.cumsum(mass), rate)
    plug_in = prior.update(*np.array([row], dtype=float).T)[0]
    assert_allclose([*model.predict([row]), *plug_in.std()], [mean, std], 1e-5)
    assert_allclose([plug_in.quantile(level)[0] for level in (0.05, 0.95)], ends, atol=1e-4)


@both_families
def test_the_summaries_describe_the_draws(family):
    model, rows = (
        CountNPMLE(family, 0.6).fit(simulate(family, 100, 0)[0]),
        [[0, 3], [4, 12], [0, 0]],
    )
    draws, (mean, std) = model.sample_posterior(rows, 40_000), model.predict(rows, return_std=True)
    # The estimate comes from the best prior, and the draws from all that are plausible.
    assert (np.abs(draws.mean(axis=1) - mean) < std).all()
    # The spread of a row without data rests on the vague component, which is too rare to sample.
    assert_allclose(draws.std(axis=1)[:2], std[:2], rtol=0.05)
    assert_allclose(np.quantile(draws, [0.05, 0.95], axis=1).T, model.predict_interval(rows), 0.03)
    assert_allclose((draws > 0.3).mean(axis=1), model.predict_exceedance(rows, 0.3), atol=0.01)


@both_families
def test_near_the_oracle_with_honest_intervals(family):
    oracle, ours, _, coverage = npmle_losses(0, family)
    assert ours < 1.03 * oracle
    assert 0.87 < coverage < 0.93


def test_rare_events():
    random = np.random.default_rng(0)
    rate, exposure = random.gamma(0.7, 0.1, 50_000), random.uniform(0.5, 2, 50_000)
    counts = random.poisson(rate * exposure)
    oracle = (0.7 + counts) / (10 + exposure)
    assert mse(shrink(CountNPMLE(), np.column_stack([counts, exposure])), rate) < 1.02 * mse(
        oracle, rate
    )


def test_outliers_keep_their_rates_and_spare_the_rest():
    X, rate = simulate("poisson", 3000, 0)
    model = CountNPMLE().fit(np.vstack([X, [1e6, 1]]))
    assert_allclose(model.predict([[1e6, 1], [5e6, 1e4]]), [1e6, 500], rtol=0.002)
    assert mse(model.predict(X), rate) < 1.03 * mse(shrink(CountNPMLE(), X), rate)


def test_warnings():
    with pytest.warns(NoSignalWarning):
        assert_allclose(
            shrink(CountNPMLE("binomial"), [[30, 100], [31, 100], [15, 50]] * 9), 0.304, atol=0.005
        )
    with pytest.warns(ConvergenceWarning):
        CountNPMLE(max_iter=1).fit(simulate("poisson", 200, 0)[0])
