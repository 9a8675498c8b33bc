"""Time and peak memory of fit plus predict, by the number of rows and the shape of the data."""

import timeit
import tracemalloc
from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import LinearRegression

import sklearn_ebshrink as eb

from .common import print_table, shrink

SIZES = [10**power for power in (3, 5, 6)]
SHAPES = ["Two-point", "Cauchy means", "Sigma over 6 orders"]
MODELS = [
    eb.AutoShrinker(),
    eb.NPMLE(),
    eb.CLOSE(),
    eb.AdaptiveShrinkage(),
    eb.SpikeSlab(),
    eb.NEST(),
    eb.PooledTweedie(),
    eb.ScaledTweedie(),
    eb.GroupedTweedie(),
    eb.DummyShrinker(),
    eb.JamesStein(),
    eb.GroupLinear(),
    eb.ParametricSURE(),
    eb.MonotoneSURE(),
    eb.FayHerriot(),
    eb.MinimaxBayes(),
    eb.Steinized(),
    eb.RegressorShrinker(LinearRegression(), eb.FayHerriot()),
]


def make(shape: str, n: int) -> np.ndarray:
    random = np.random.default_rng(0)
    mu = random.standard_cauchy(n) if shape == "Cauchy means" else 3.0 * random.integers(2, size=n)
    if shape.startswith("Sigma"):
        sigma = 10 ** (int(shape.split()[2]) * random.uniform(-0.5, 0.5, n))
    else:
        sigma = random.uniform(0.1, 2.5, n)
    return np.column_stack([random.normal(mu, sigma), sigma])


def seconds(model: eb.BaseShrinker, X: np.ndarray) -> float:
    return timeit.timeit(lambda: shrink(model, X), number=1)


def peak_bytes(model: eb.BaseShrinker, X: np.ndarray) -> int:
    """Allocated beyond the input, with the output included. Tracing is slow, so it runs apart."""
    tracemalloc.start()
    shrink(model, X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def lines() -> Iterator[list[str]]:
    tables = [make(SHAPES[0], n) for n in SIZES]
    hard = [make(shape, 10**6) for shape in SHAPES[1:]]
    for model in MODELS:
        times = [seconds(model, X) for X in tables]
        cells = [*(f"{t:.2g}" for t in times), f"{peak_bytes(model, tables[-1]) / 1e6:.0f}"]
        yield [
            f"`{type(model).__name__}`",
            *cells,
            *(f"{seconds(model, X) / times[-1]:.1f}" for X in hard),
        ]


if __name__ == "__main__":
    header = ["Estimator", *(f"{n:,}" for n in SIZES), "Peak MB", *SHAPES[1:]]
    print_table(
        "The last columns are times at a million rows over the two-point time", header, lines()
    )
