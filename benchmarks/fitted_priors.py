"""The accuracy of the fitted priors, and the coverage of their intervals."""

from collections.abc import Iterator

import numpy as np

import sklearn_ebshrink as eb
from sklearn_ebshrink.datasets import Simulation, make_nest, make_weinstein

from .common import NEST_SETTINGS, mse, parse_runs, print_table, repeat, with_error
from .priors import make_shaped


def nest_losses(seed: int, prior: str, top: float) -> list[float]:
    X, mu, oracle = make_nest(prior=prior, sigma_max=top, random_state=seed)
    models = [eb.NPMLE(), eb.NPMLE(smoothing=0), eb.CLOSE()]
    return [mse(oracle, mu), *(mse(model.fit(X).predict(X), mu) for model in models)]


def dependent_losses(seed: int) -> list[float]:
    X, mu, _ = make_weinstein(5000, example="c", random_state=seed)
    return [mse(m.fit(X).predict(X), mu) for m in (eb.NPMLE(), eb.CLOSE(), eb.CLOSE("normal"))]


def continuous(prior: str, n: int, seed: int) -> Simulation:
    if prior == "normal":
        return make_nest(n, random_state=seed)
    if prior == "uniform":
        return eb.datasets.make_nest_v1(n, prior="uniform", random_state=seed)
    return make_shaped(prior, n, seed)


def coverages(seed: int, prior: str, n: int) -> list[list[float]]:
    X, mu, _ = continuous(prior, n, seed)
    largest, result = X[:, 0] >= np.quantile(X[:, 0], 0.99), []
    for model in (eb.NPMLE(), eb.CLOSE()):
        low, high = model.fit(X).predict_interval(X).T
        covered = (low <= mu) & (mu <= high)
        result.append([covered.mean(), covered[largest].mean()])
    return result


def accuracy_lines(runs: int) -> Iterator[list]:
    for prior, top in NEST_SETTINGS:
        oracle, *ours = repeat(nest_losses, runs, prior, top).T
        ratios = [with_error(1 + (losses - oracle) / oracle.mean()) for losses in ours]
        yield [f"{prior} {top}", oracle.mean(), *ratios]


def coverage_lines(runs: int) -> Iterator[list[str]]:
    for prior in ("normal", "uniform", "heavy-tailed", "skewed", "many-peaked"):
        small, medium, large = (
            repeat(coverages, runs, prior, n).mean(axis=0) for n in (100, 500, 5000)
        )
        columns = [small[:, 0], medium[:, 0], large[:, 0], large[:, 1]]
        yield [prior, *(f"{npmle:.1%}, {close:.1%}" for npmle, close in columns)]


if __name__ == "__main__":
    runs = parse_runs(__doc__, 40)
    header = ["Setting", "Oracle", "`NPMLE`", "`NPMLE(smoothing=0)`", "`CLOSE`"]
    print_table("Mean squared error over the oracle's, n = 5,000", header, accuracy_lines(runs))
    header = ["`NPMLE`", "`CLOSE`", '`CLOSE("normal")`']
    line = [with_error(losses, 4) for losses in repeat(dependent_losses, runs).T]
    print_table("Mean squared error on example (c), n = 5,000", header, [line])
    header = ["Prior", "n = 100", "n = 500", "n = 5,000", "Largest 1% of 5,000"]
    print_table("Coverage of 90% intervals: NPMLE, CLOSE", header, coverage_lines(runs))
