"""Examples (a) to (f) of Weinstein, Ma, Brown and Zhang (2018)."""

from collections.abc import Iterator

import sklearn_ebshrink as eb

from .common import mse, parse_runs, print_table, repeat, with_error

METHODS = {
    "Parametric SURE": eb.ParametricSURE(),
    "Monotone SURE, mean": eb.MonotoneSURE("mean"),
    "Group-linear, cube root": eb.GroupLinear(n_bins="cube_root"),
}
# The paper plots finite samples, and gives numbers only for these limits as n grows.
LIMITS = {
    "a": "0.3357, -, 0.3357",
    "b": "0.0697, -, 0.0697",
    "c": "0.0540, -, 0",
    "d": "-, -, 0",
    "e": "-, -, 0.15",
    "f": "0.054, 0.0423, 0",
}


def run(seed: int, n: int, example: str) -> list[float]:
    X, mu, _ = eb.datasets.make_weinstein(n, example=example, random_state=seed)
    return [mse(model.fit(X).predict(X), mu) for model in METHODS.values()]


def lines(runs: int) -> Iterator[list[str]]:
    for example, limits in LIMITS.items():
        small, large = repeat(run, runs, 500, example), repeat(run, 5, 200_000, example)
        in_the_limit = ", ".join(f"{loss:.4f}" for loss in large.mean(axis=0))
        yield [example, *(with_error(losses, 4) for losses in small.T), in_the_limit, limits]


if __name__ == "__main__":
    header = ["Example", *METHODS, "The three at n = 200,000", "Published limits"]
    print_table("Mean squared error at n = 500", header, lines(parse_runs(__doc__, 500)))
