"""The estimators for counts and other exponential families, on simulated and real data."""

import time
from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import expit, logit, softmax
from sklearn.pipeline import make_pipeline

import sklearn_ebshrink as eb
from sklearn_ebshrink.preprocessing import ArcsineRate

from .baseball import subsets
from .common import mse, parse_runs, print_table, read, repeat, shrink

# The prior, the range of the known column, the likelihood, the target and its unshrunk estimate.
FAMILIES = {
    "poisson": (
        stats.gamma(5, scale=0.2), (1, 30), lambda rate, t: stats.poisson(rate * t),
        np.log, lambda x, t: np.log((x + 0.5) / t),
    ),
    "binomial": (
        stats.beta(6, 14), (10, 200), lambda p, n: stats.binom(n, p),
        logit, lambda x, n: logit((x + 0.5) / (n + 1)),
    ),
    "negative_binomial": (
        stats.beta(10, 10), (3, 40), lambda p, r: stats.nbinom(r, 1 - p),
        np.log, lambda x, r: np.log((x + 0.5) / (x + r)),
    ),
    "gamma": (
        stats.gamma(8, scale=0.25), (4, 40), lambda rate, shape: stats.gamma(shape, scale=1 / rate),
        np.asarray, lambda x, shape: (shape - 1) / x,
    ),
    "beta": (
        stats.gamma(8, scale=1.5), (4, 40), lambda alpha, beta: stats.beta(alpha, beta),
        np.asarray, lambda x, beta: (beta - 1) * x / (1 - x),
    ),
}  # fmt: skip


def simulate(family: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    prior, (low, high), likelihood, _, _ = FAMILIES[family]
    random = np.random.default_rng(seed)
    parameter, known = prior.rvs(n, random_state=random), random.integers(low, high + 1, n)
    return np.column_stack(
        [likelihood(parameter, known).rvs(random_state=random), known]
    ), parameter


def oracle_weights(family: str, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior on a fine grid of quantiles of the true prior, and that grid."""
    prior, _, likelihood, _, _ = FAMILIES[family]
    grid = prior.ppf((np.arange(400) + 0.5) / 400)
    law = likelihood(grid, X[:, 1:])
    return softmax((law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(X[:, :1]), axis=1), grid


def nest_losses(seed: int, family: str) -> list[float]:
    X, parameter = simulate(family, 5000, seed)
    (weights, grid), (*_, target, unshrunk) = oracle_weights(family, X), FAMILIES[family]
    estimates = [
        weights @ target(grid),
        shrink(eb.ExponentialFamilyNEST(family), X),
        unshrunk(*X.T),
    ]
    return [mse(estimate, target(parameter)) for estimate in estimates]


def npmle_losses(seed: int, family: str) -> list[float]:
    X, rate = simulate(family, 5000, seed)
    (weights, grid), model = oracle_weights(family, X), eb.CountNPMLE(family).fit(X)
    low, high = model.predict_interval(X).T
    losses = [
        mse(estimate, rate) for estimate in (weights @ grid, model.predict(X), X[:, 0] / X[:, 1])
    ]
    return [*losses, np.mean((low <= rate) & (rate <= high))]


def simulated_lines(runs: int) -> Iterator[list]:
    cases = [(eb.CountNPMLE, npmle_losses, family) for family in ("poisson", "binomial")]
    cases += [(eb.ExponentialFamilyNEST, nest_losses, family) for family in FAMILIES]
    for make, losses, family in cases:
        oracle, ours, raw, *coverage = repeat(losses, runs, family).mean(axis=0)
        X, start = simulate(family, 10**6, 0)[0], time.perf_counter()
        shrink(make(family), X)
        covered = f"{coverage[0]:.1%}" if coverage else ""
        yield [
            f"`{make.__name__}`",
            family,
            ours / oracle,
            raw / oracle,
            covered,
            f"{time.perf_counter() - start:.1f}",
        ]


REAL = {
    "baseball2005": ("binomial", "hits", "at_bats"),
    "kidney_cancer": ("poisson", "deaths", "pop"),
    "upworthy_arms": ("binomial", "clicks", "impressions"),
}


def real_errors(name: str) -> list[float]:
    """Squared errors on the second rate, weighted by its size, over those of raw rates."""
    (family, count, size), table = REAL[name], read(name)
    X, later = table[[count, size]].to_numpy(), table[[f"{count}_test", f"{size}_test"]].to_numpy()
    natural = shrink(eb.ExponentialFamilyNEST(family), X)
    estimates = [
        X[:, 0] / X[:, 1],
        shrink(eb.CountNPMLE(family), X),
        np.exp(natural) if family == "poisson" else expit(natural),
        ArcsineRate.to_rate(shrink(make_pipeline(ArcsineRate(), eb.AutoShrinker()), X)),
    ]
    rates = later[:, 0] / np.maximum(later[:, 1], 1)
    raw, *errors = (float(later[:, 1] @ (estimate - rates) ** 2) for estimate in estimates)
    return [error / raw for error in errors]


def binomial_mixture_line() -> list[str]:
    line = ["`CountNPMLE`"]
    for part, published in zip(subsets(read("baseball2005")), [0.588, 0.156, 0.314], strict=True):
        X = part[["hits", "at_bats"]].to_numpy()
        estimate = np.arcsin(np.sqrt(shrink(eb.CountNPMLE("binomial"), X)))
        ours = eb.metrics.relative_tse(part.x_test, estimate, sigma_test=part.sigma_test, x=part.x)
        line.append(f"{ours:.3f} / {published}")
    return line


if __name__ == "__main__":
    header = [
        "Estimator",
        "Family",
        "MSE over the oracle's",
        "Unshrunk",
        "90% coverage",
        "Seconds, 1e6 rows",
    ]
    print_table("Simulated, n = 5,000", header, simulated_lines(parse_runs(__doc__, 10)))
    header = ["Data", "`CountNPMLE`", "`ExponentialFamilyNEST`", "`ArcsineRate`, `AutoShrinker`"]
    print_table(
        "Prediction error over raw rates'", header, ([name, *real_errors(name)] for name in REAL)
    )
    print_table(
        "Ours / the binomial mixture", ["", "All", "Pitchers", "Others"], [binomial_mixture_line()]
    )
