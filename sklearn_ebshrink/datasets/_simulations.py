"""The generators."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from .._core.mixtures.prior import MixturePrior
from .._core.utils.arrays import Array
from .._core.utils.parameters import check_flag, check_number, check_option

# Each prior with the largest of the three upper limits of sigma that go with it.
_NEST_SETTINGS = {
    "normal": (MixturePrior(1, 3, 1), 1.7),
    "sparse": (MixturePrior([0.7, 0.3], [0, 3], [0, 0.3]), 4.2),
    "two_point": (MixturePrior([0.5, 0.5], [0, 3]), 2.5),
}
_NEST_V1_PRIORS = {
    "normal": MixturePrior(1, 2, 0.5),
    "sparse": MixturePrior([0.7, 0.3], [0, 2], [0, 0.5]),
}


class Simulation(NamedTuple):
    """A simulated data set. It unpacks as ``X, mu, oracle``."""

    X: Array
    """Columns `x`, `sigma` and any covariates."""
    mu: Array
    """The true means."""
    oracle: Array
    """The posterior means under the true prior, which no estimator beats on average."""


def make_from_prior(
    prior: MixturePrior, sigma: ArrayLike, *, random_state: Any = None
) -> Simulation:
    """Draw means from any mixture prior and add normal noise.

    Parameters
    ----------
    prior : MixturePrior
        The distribution of the true means.
    sigma : array-like of shape (n_samples,)
        The standard errors.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation
    """
    noise = np.asarray(sigma, dtype=float)
    if noise.ndim != 1 or not (np.isfinite(noise) & (noise >= 0)).all():
        raise ValueError("sigma must be a one-dimensional array of finite, non-negative values.")
    random = check_random_state(random_state)
    mu = prior.sample(len(noise), random)
    x = random.normal(mu, noise)
    return Simulation(np.column_stack([x, noise]), mu, prior.posterior_mean(x, noise))


def make_nest(
    n_samples: int = 5000,
    *,
    prior: str = "normal",
    sigma_max: float | None = None,
    random_state: Any = None,
) -> Simulation:
    """Simulate Tables 1 to 3 of Fu, Sun and James (2020), with ``sigma ~ U(0.1, sigma_max)``.

    Parameters
    ----------
    n_samples : int, default=5000
        The number of rows.
    prior : {"normal", "sparse", "two_point"}, default="normal"
        ``N(3, 1)``; 0 with probability 0.7 and otherwise ``N(3, 0.3**2)``; or 0 and 3 equally.
    sigma_max : float, default=None
        The paper omits its values. Its errors of raw `x` are matched by 0.5, 0.95 and 1.7 for
        "normal", 1.0, 2.3 and 4.2 for "sparse", and 0.8, 1.4 and 2.5 for "two_point". The
        default is the last of the three.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> X, mu, oracle = make_nest(100, prior="two_point", random_state=0)
    >>> X.shape, sorted(set(mu.tolist()))
    ((100, 2), [0.0, 3.0])
    """
    check_option("prior", prior, _NEST_SETTINGS)
    mixture, largest = _NEST_SETTINGS[prior]
    sigma_max = largest if sigma_max is None else sigma_max
    check_number("sigma_max", sigma_max, at_least=0.1)
    random = _start(n_samples, random_state)
    return make_from_prior(mixture, random.uniform(0.1, sigma_max, n_samples), random_state=random)


def make_nest_v1(
    n_samples: int = 5000,
    *,
    prior: str = "normal",
    sigma_max: float = 2.0,
    random_state: Any = None,
) -> Simulation:
    """Simulate the first version of the NEST paper, with ``sigma ~ U(0.5, sigma_max)``.

    Parameters
    ----------
    n_samples : int, default=5000
        The number of rows.
    prior : {"normal", "uniform", "sparse"}, default="normal"
        ``N(2, 0.5**2)``; ``U(1, 3)``; or 0 with probability 0.7 and otherwise ``N(2, 0.5**2)``.
    sigma_max : float, default=2.0
        The paper uses 2, 3 and 4.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation
    """
    check_option("prior", prior, ("normal", "uniform", "sparse"))
    check_number("sigma_max", sigma_max, at_least=0.5)
    random = _start(n_samples, random_state)
    sigma = random.uniform(0.5, sigma_max, n_samples)
    if prior == "uniform":
        return _from_uniform(1, 3, sigma, random)
    return make_from_prior(_NEST_V1_PRIORS[prior], sigma, random_state=random)


def make_selection_bias(
    n_samples: int = 5000, *, two_centers: bool = False, random_state: Any = None
) -> Simulation:
    """Simulate section 5.2 of Fu, Sun and James (2020): sigma is 1 for 70% of rows, else 3.

    Parameters
    ----------
    n_samples : int, default=5000
        The number of rows.
    two_centers : bool, default=False
        The means have standard deviation 0.5 around 1, or if True around 0 where sigma is 1
        and around 5 where it is 3.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation
    """
    check_flag("two_centers", two_centers)
    random = _start(n_samples, random_state)
    noisy = random.uniform(size=n_samples) < 0.3
    center = 5.0 * noisy if two_centers else 1.0
    return _from_normal(center, 0.5, np.where(noisy, 3.0, 1.0), random)


def make_weinstein(
    n_samples: int = 500, *, example: str = "a", random_state: Any = None
) -> Simulation:
    """Simulate examples (a) to (f) of Weinstein, Ma, Brown and Zhang (2018).

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    example : {"a", "b", "c", "d", "e", "f"}, default="a"
        With ``v = sigma**2``, which is ``U(0.1, 1)`` unless stated: (a) ``mu ~ N(0, 1)``;
        (b) ``mu ~ U(0, 1)``; (c) ``mu = v``; (d) ``mu = v``, with ``1 / v`` chi-squared on 10
        degrees of freedom; (e) ``mu ~ N(2, v)`` with ``v = 0.1`` or ``mu ~ N(0, v)`` with
        ``v = 0.5``; (f) as (c), but with uniform noise.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation
    """
    check_option("example", example, tuple("abcdef"))
    random = _start(n_samples, random_state)
    if example == "e":
        precise = random.uniform(size=n_samples) < 0.5
        sigma = np.sqrt(np.where(precise, 0.1, 0.5))
        return _from_normal(2.0 * precise, sigma, sigma, random)
    if example == "d":
        variance = 1 / random.chisquare(10, n_samples)
    else:
        variance = random.uniform(0.1, 1, n_samples)
    sigma = np.sqrt(variance)
    if example == "a":
        return _from_normal(0.0, 1.0, sigma, random)
    if example == "b":
        return _from_uniform(0, 1, sigma, random)
    if example == "f":
        x = variance + np.sqrt(3) * sigma * random.uniform(-1, 1, n_samples)
        return Simulation(np.column_stack([x, sigma]), variance, variance.copy())
    return _from_normal(variance, 0.0, sigma, random)


def make_tan(
    n_samples: int = 567,
    *,
    prior: str = "homoscedastic",
    scale: float | None = None,
    at_bats_effect: float = 0.0002,
    players: ArrayLike | None = None,
    random_state: Any = None,
) -> Simulation:
    """Simulate the batting averages of Tan (2016), section 6.

    The prior mean is ``0.5 + at_bats_effect * at_bats - 0.1 * pitcher``, and
    ``sigma**2 = 1 / (4 * at_bats)``. `X` has the columns `x`, `sigma`, at-bats and pitcher.

    Parameters
    ----------
    n_samples : int, default=567
        The number of rows. Ignored if `players` is given.
    prior : {"homoscedastic", "heteroscedastic"}, default="homoscedastic"
        The prior standard deviation is `scale`, or ``scale / sqrt(at_bats - 10)``.
    scale : float, default=None
        The paper uses 0.01 to 0.08, and 0.1 to 0.8. The defaults are 0.02 and 0.2.
    at_bats_effect : float, default=0.0002
        The paper also tries -0.0002.
    players : array-like of shape (n_samples, 2), default=None
        At-bats, over 10, and a 0/1 pitcher flag. The paper uses those of the 2005 season. By
        default one row in seven is a pitcher with 11 to 44 at-bats; the rest have 11 to 338.
    random_state : int, RandomState or None, default=None
        The seed.

    Returns
    -------
    Simulation
    """
    default_scales = {"homoscedastic": 0.02, "heteroscedastic": 0.2}
    check_option("prior", prior, default_scales)
    scale = default_scales[prior] if scale is None else scale
    check_number("scale", scale, at_least=0)
    random = _start(n_samples, random_state)
    if players is None:
        is_pitcher = random.uniform(size=n_samples) < 1 / 7
        players = np.column_stack([random.randint(11, np.where(is_pitcher, 45, 339)), is_pitcher])
    covariates = np.asarray(players, dtype=float)
    if covariates.shape[1:] != (2,) or not (covariates[:, 0] > 10).all():
        raise ValueError("players needs two columns: at-bats, all over 10, and a pitcher flag.")
    at_bats, pitcher = covariates.T
    center = 0.5 + at_bats_effect * at_bats - 0.1 * pitcher
    spread = scale if prior == "homoscedastic" else scale / np.sqrt(at_bats - 10)
    X, mu, oracle = _from_normal(center, spread, 0.5 / np.sqrt(at_bats), random)
    return Simulation(np.column_stack([X, covariates]), mu, oracle)


def _start(n_samples: int, random_state: Any) -> np.random.RandomState:
    check_number("n_samples", n_samples, at_least=1, integer=True)
    return check_random_state(random_state)


def _from_normal(
    center: Array | float, spread: Array | float, sigma: Array, random: np.random.RandomState
) -> Simulation:
    mu = center + spread * random.standard_normal(len(sigma))
    x = random.normal(mu, sigma)
    if np.all(spread == 0):
        return Simulation(np.column_stack([x, sigma]), mu, mu.copy())
    standard_mean = MixturePrior(1, 0, 1).posterior_mean((x - center) / spread, sigma / spread)
    return Simulation(np.column_stack([x, sigma]), mu, center + spread * standard_mean)


def _from_uniform(
    low: float, high: float, sigma: Array, random: np.random.RandomState
) -> Simulation:
    # Forty Gauss-Legendre atoms match a uniform prior to rounding error at these noise levels.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    prior = MixturePrior(weights / 2, low + (high - low) * (nodes + 1) / 2)
    mu = random.uniform(low, high, len(sigma))
    x = random.normal(mu, sigma)
    return Simulation(np.column_stack([x, sigma]), mu, prior.posterior_mean(x, sigma))
