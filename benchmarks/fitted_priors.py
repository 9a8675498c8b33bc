"""The accuracy of the fitted priors."""

from collections.abc import Iterator

import sklearn_ebshrink as eb
from sklearn_ebshrink.datasets import make_nest, make_weinstein

from .common import NEST_SETTINGS, mse, parse_runs, print_table, repeat, with_error


def nest_losses(seed: int, prior: str, top: float) -> list[float]:
    X, mu, oracle = make_nest(prior=prior, sigma_max=top, random_state=seed)
    models = [eb.NPMLE(), eb.NPMLE(smoothing=0), eb.CLOSE()]
    return [mse(oracle, mu), *(mse(model.fit(X).predict(X), mu) for model in models)]


def dependent_losses(seed: int) -> list[float]:
    X, mu, _ = make_weinstein(5000, example="c", random_state=seed)
    return [mse(m.fit(X).predict(X), mu) for m in (eb.NPMLE(), eb.CLOSE(), eb.CLOSE("normal"))]


def accuracy_lines(runs: int) -> Iterator[list]:
    for prior, top in NEST_SETTINGS:
        oracle, *ours = repeat(nest_losses, runs, prior, top).T
        ratios = [with_error(1 + (losses - oracle) / oracle.mean()) for losses in ours]
        yield [f"{prior} {top}", oracle.mean(), *ratios]


if __name__ == "__main__":
    runs = parse_runs(__doc__, 40)
    header = ["Setting", "Oracle", "`NPMLE`", "`NPMLE(smoothing=0)`", "`CLOSE`"]
    print_table("Mean squared error over the oracle's, n = 5,000", header, accuracy_lines(runs))
    header = ["`NPMLE`", "`CLOSE`", '`CLOSE("normal")`']
    line = [with_error(losses, 4) for losses in repeat(dependent_losses, runs).T]
    print_table("Mean squared error on example (c), n = 5,000", header, [line])
