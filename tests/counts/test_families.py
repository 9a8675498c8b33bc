"""Each family's formula against its conjugate prior, and its risk estimate against the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import betaln, digamma, expit, gammaln

from benchmarks.counts import nest_losses, simulate
from sklearn_ebshrink import ExponentialFamilyNEST
from sklearn_ebshrink.counts._families import FAMILIES
from sklearn_ebshrink.exceptions import ApproximationWarning

A, B, KNOWN = 4.0, 2.5, 9.0


def beta_integral(x, power):
    """Alpha has no closed-form conjugate prior, so it gets a gamma prior and quadrature."""
    return quad(
        lambda a: a**power * stats.beta.pdf(x, a, KNOWN) * stats.gamma.pdf(a, A),
        0,
        60,
        epsabs=0,
        epsrel=1e-12,
    )[0]


# The log marginal density of x, up to a constant; the posterior mean; and where to compare.
CONJUGATE = {
    "poisson": (
        lambda x: gammaln(A + x) - gammaln(x + 1) + x * np.log(KNOWN / (KNOWN + B)),
        lambda x: digamma(A + x) - np.log(B + KNOWN),
        [0, 1, 7, 40],
    ),
    "binomial": (
        lambda x: betaln(A + x, B + KNOWN - x) - gammaln(x + 1) - gammaln(KNOWN - x + 1),
        lambda x: digamma(A + x) - digamma(B + KNOWN - x),
        [0, 1, 5, 9],
    ),
    "negative_binomial": (
        lambda x: betaln(A + x, B + KNOWN) + gammaln(x + KNOWN) - gammaln(x + 1),
        lambda x: digamma(A + x) - digamma(A + x + B + KNOWN),
        [0, 1, 7, 40],
    ),
    "gamma": (
        lambda x: (KNOWN - 1) * np.log(x) - (A + KNOWN) * np.log(B + x),
        lambda x: (A + KNOWN) / (B + x),
        [0.5, 3, 20],
    ),
    "beta": (
        np.vectorize(lambda x: np.log(beta_integral(x, 0))),
        np.vectorize(lambda x: beta_integral(x, 1) / beta_integral(x, 0)),
        [0.1, 0.6],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_formula_is_exact_given_the_true_density(name):
    family, (log_marginal, posterior_mean, points) = FAMILIES[name], CONJUGATE[name]
    x, step = np.array(points, dtype=float), 1e-4

    def y(at):
        return family.stabilize(at, KNOWN)[0]

    def log_density_of_y(at):
        return log_marginal(at) - np.log(np.abs(y(at + step) - y(at - step)))

    score = (log_density_of_y(x + step) - log_density_of_y(x - step)) / (y(x + step) - y(x - step))
    unshrunk, gain = family.tweedie_terms(x, KNOWN)
    assert_allclose(unshrunk + gain * score, posterior_mean(x), rtol=1e-5, atol=1e-5)


def true_loss(name, predict, X, parameter):
    x, known = X.T
    if name == "binomial":  # of a rule that sees one trial fewer
        fewer = np.random.default_rng(0).binomial(known - 1, parameter)
        p = expit(predict(fewer, known - 1))
        return -parameter * np.log(p) - (1 - parameter) * np.log1p(-p)
    if name in ("poisson", "negative_binomial"):
        return np.exp(predict(x, known)) - parameter * predict(x, known)
    family = FAMILIES[name]
    weight = family.stabilize(x, known)[1] ** 2 / family.tweedie_terms(x, known)[1]
    return (weight * (predict(x, known) - parameter)) ** 2


@pytest.mark.parametrize("name", FAMILIES)
def test_score_is_at_most_an_unbiased_estimate_of_the_gain_over_not_shrinking(name):
    model = ExponentialFamilyNEST(name).fit(simulate(name, 3000, 0)[0])
    X, parameter = simulate(name, 200_000, 1)
    unshrunk = true_loss(name, lambda *c: FAMILIES[name].tweedie_terms(*c)[0], X, parameter)
    shrunk = true_loss(name, lambda *c: model.predict(np.column_stack(c)), X, parameter)
    gain = -np.nanmean(model._losses(X))
    assert gain == pytest.approx(np.mean(unshrunk - shrunk), rel=0.05)
    assert 0 < model.score(X) <= gain + 1e-12


@pytest.mark.parametrize("name", FAMILIES)
def test_shrinking_helps(name):
    oracle, ours, unshrunk = nest_losses(0, name)
    assert ours < unshrunk
    assert name != "binomial" or ours < 1.2 * oracle


@pytest.mark.parametrize(
    ("name", "X"),
    [
        ("poisson", [[0, 1], [1, 2], [0, 3]]),
        ("binomial", [[5, 5], [3, 4], [9, 9]]),
        ("gamma", [[1, 1], [2, 5], [3, 5]]),
    ],
)
def test_data_that_cannot_be_smoothed_give_a_warning(name, X):
    with pytest.warns(ApproximationWarning):
        ExponentialFamilyNEST(name).fit(X)
