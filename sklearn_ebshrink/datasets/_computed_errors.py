"""Simulations in which the standard error is computed from the data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logit
from sklearn.utils import check_random_state

from .._core.mixtures.prior import MixturePrior
from .._core.utils.arrays import Array
from .._core.utils.parameters import check_number, check_option
from ._simulations import Simulation

_SPARSE_PRIOR = MixturePrior([0.8, 0.2], 0, [0, 3])
# The oracle integrates over the true variance by the trapezoid rule, between these quantiles.
_ORACLE_NODES, _ORACLE_LEVELS = 40, (1e-9, 1 - 1e-6)


class Sample(NamedTuple):
    """A simulated data set that has no closed-form oracle. It unpacks as ``X, mu``."""

    X: Array
    """Columns `x`, `sigma` and the sample size or exposure."""
    mu: Array
    """The true values."""


def _rate(random: np.random.RandomState, trials: Array) -> tuple[Array, Array, Array]:
    rate = random.beta(20, 80, len(trials))
    x = random.binomial(trials.astype(int), rate) / trials
    return x, np.sqrt(x * (1 - x) / trials), rate


def _log_odds(random: np.random.RandomState, trials: Array) -> tuple[Array, Array, Array]:
    x, _, rate = _rate(random, trials)
    # Haldane's half counts keep the log odds finite.
    successes, failures = x * trials + 0.5, (1 - x) * trials + 0.5
    return np.log(successes / failures), np.sqrt(1 / successes + 1 / failures), logit(rate)


def _poisson(random: np.random.RandomState, exposure: Array) -> tuple[Array, Array, Array]:
    rate = random.gamma(10, 1, len(exposure))
    count = random.poisson(rate * exposure)
    return count / exposure, np.sqrt(count) / exposure, rate


def _correlation(random: np.random.RandomState, pairs: Array) -> tuple[Array, Array, Array]:
    rho = np.tanh(random.normal(np.arctanh(0.4), 0.1, len(pairs)))
    # The exact law of a sample correlation, by Bartlett's decomposition.
    along = rho / np.sqrt(1 - rho**2) * np.sqrt(random.chisquare(pairs - 1))
    along += random.standard_normal(len(pairs))
    r = along / np.sqrt(along**2 + random.chisquare(pairs - 2))
    return r, (1 - r**2) / np.sqrt(pairs - 1), rho


def _cohens_d(random: np.random.RandomState, per_arm: Array) -> tuple[Array, Array, Array]:
    effect, df = random.normal(0.5, 0.22, len(per_arm)), 2 * per_arm - 2
    d = random.normal(effect, np.sqrt(2 / per_arm)) / np.sqrt(random.chisquare(df) / df)
    return d, np.sqrt(2 / per_arm + d**2 / (4 * per_arm)), effect


def _exponential(random: np.random.RandomState, size: Array) -> tuple[Array, Array, Array]:
    mean, group = (
        random.gamma(20, 0.05, len(size)),
        np.repeat(np.arange(len(size)), size.astype(int)),
    )
    values = random.exponential(mean[group])
    x = np.bincount(group, values) / size
    return x, np.sqrt(np.bincount(group, (values - x[group]) ** 2) / (size - 1) / size), mean


def _between(low: int, high: int) -> Callable[[np.random.RandomState, int], Array]:
    return lambda random, n: random.randint(low, high + 1, n).astype(float)


# How each case draws its estimates, and their sample sizes.
_CASES: dict[str, tuple[Callable[..., tuple[Array, Array, Array]], Callable[..., Array]]] = {
    "rate_equal": (_rate, _between(50, 50)),
    "rate_two_sizes": (_rate, lambda random, n: random.choice([50.0, 100.0], n)),
    "rate_narrow": (_rate, _between(40, 59)),
    "rate_wide": (_rate, _between(20, 199)),
    "rate_lognormal": (_rate, lambda random, n: random.lognormal(4, 1, n).clip(5, 2400).round()),
    "log_odds": (_log_odds, _between(30, 99)),
    "poisson_equal": (_poisson, _between(1, 1)),
    "poisson_wide": (_poisson, lambda random, n: random.uniform(2 / 7, 12 / 7, n)),
    "correlation": (_correlation, _between(25, 59)),
    "cohens_d": (_cohens_d, _between(10, 14)),
    "exponential": (_exponential, _between(8, 39)),
}
COMPUTED_ERROR_CASES = tuple(_CASES)


def make_computed_errors(
    n_samples: int = 3000, *, case: str = "rate_narrow", random_state: Any = None
) -> Sample:
    """Simulate estimates whose usual standard error carries their own noise.

    ================  =====================================  =========================
    case              estimate                               column 2
    ================  =====================================  =========================
    "rate_equal"      a rate, from Beta(20, 80)              50 trials
    "rate_two_sizes"  the same                               50 or 100
    "rate_narrow"     the same                               40 to 59
    "rate_wide"       the same                               20 to 199
    "rate_lognormal"  the same                               5 to 2,400, log-normal
    "log_odds"        its log odds                           30 to 99
    "poisson_equal"   a Poisson rate, from Gamma(10)         an exposure of 1
    "poisson_wide"    the same                               2/7 to 12/7
    "correlation"     a correlation near 0.4                 25 to 59 pairs
    "cohens_d"        Cohen's d, from N(0.5, 0.22**2)        10 to 14 per arm
    "exponential"     a mean of exponential values, near 1   8 to 39 values
    ================  =====================================  =========================

    Parameters
    ----------
    n_samples : int, default=3000
        The number of rows.
    case : str, default="rate_narrow"
        One of the above, which ``COMPUTED_ERROR_CASES`` lists.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Sample

    Examples
    --------
    >>> X, mu = make_computed_errors(100, case="correlation", random_state=0)
    >>> X.shape
    (100, 3)
    """
    check_option("case", case, _CASES)
    check_number("n_samples", n_samples, at_least=1, integer=True)
    (draw, draw_sizes), random = _CASES[case], check_random_state(random_state)
    sizes = draw_sizes(random, n_samples)
    x, sigma, mu = draw(random, sizes)
    return Sample(np.column_stack([x, sigma, sizes]), mu)


def make_replicates(
    n_samples: int = 5000, *, df: float = 4.0, prior_df: float = 4.0, random_state: Any = None
) -> Simulation:
    """Simulate standard errors from a few replicates. `X` has the columns `x`, `sigma` and `df`.

    A fifth of the means are ``N(0, 9)``, and the others zero. The true variances are
    ``prior_df`` over a chi-squared on `prior_df` degrees of freedom. The oracle knows both priors,
    but not the true variances.

    Parameters
    ----------
    n_samples : int, default=5000
        The number of rows.
    df : float, default=4.0
        The degrees of freedom of each standard error.
    prior_df : float, default=4.0
        Those of the true variances' prior. The fewer, the more the variances differ.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("df", df, above=0)
    check_number("prior_df", prior_df, above=0)
    random = check_random_state(random_state)
    mu = _SPARSE_PRIOR.sample(n_samples, random)
    variance = prior_df / random.chisquare(prior_df, n_samples)
    x, squares = random.normal(mu, np.sqrt(variance)), variance * random.chisquare(df, n_samples)

    # Given the replicates, the true variance is their pooled squares over a chi-squared.
    law = stats.chi2(prior_df + df)
    total, mass = np.zeros((2, n_samples))
    low, high = law.ppf(_ORACLE_LEVELS)
    for draw in np.geomspace(low, high, _ORACLE_NODES):
        sigma = np.sqrt((prior_df + squares) / draw)
        weight = draw * law.pdf(draw) * _SPARSE_PRIOR.marginal_density(x, sigma)
        total += weight * _SPARSE_PRIOR.posterior_mean(x, sigma)
        mass += weight
    X = np.column_stack([x, np.sqrt(squares / df), np.full(n_samples, df)])
    return Simulation(X, mu, total / mass)
