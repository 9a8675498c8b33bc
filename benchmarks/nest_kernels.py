"""NEST's kernels in sigma, where sigma varies widely and on the real data."""

from collections.abc import Iterator

import numpy as np

from sklearn_ebshrink import NEST
from sklearn_ebshrink.datasets import make_nest

from .common import (
    NEST_SETTINGS,
    mse,
    parse_runs,
    print_table,
    read,
    relative_error,
    repeat,
    shrink,
    with_error,
)
from .real_data import SETS

N_ROWS = 4000
KERNELS = ("auto", "linear", "log")
WIDE_SETTINGS = {
    "Means 0 or 3, sigma over three orders": lambda random: (
        3.0 * random.integers(2, size=N_ROWS),
        10 ** random.uniform(-1.5, 1.5, N_ROWS),
    ),
    "Means 0 or 3, sigma over six orders": lambda random: (
        3.0 * random.integers(2, size=N_ROWS),
        10 ** random.uniform(-3, 3, N_ROWS),
    ),
    "Normal means of sd 0.2, sigma from 0.1 to 2.5": lambda random: (
        random.normal(0, 0.2, N_ROWS),
        random.uniform(0.1, 2.5, N_ROWS),
    ),
}


def wide_run(seed: int, setting: str, kernels: tuple[str, ...] = ("auto",)) -> list[float]:
    random = np.random.default_rng(seed)
    mu, sigma = WIDE_SETTINGS[setting](random)
    X = np.column_stack([random.normal(mu, sigma), sigma])
    return [mse(shrink(NEST(sigma_kernel=k), X), mu) / mse(X[:, 0], mu) for k in kernels]


def paper_run(seed: int, prior: str, top: float) -> list[float]:
    X, mu, _ = make_nest(5000, prior=prior, sigma_max=top, random_state=seed)
    models = (NEST(sigma_kernel=k, preserve_sign=prior == "sparse") for k in KERNELS)
    return [mse(shrink(model, X), mu) / mse(X[:, 0], mu) for model in models]


def lines(runs: int) -> Iterator[list]:
    for setting in WIDE_SETTINGS:
        yield [setting, *map(with_error, repeat(wide_run, runs, setting, KERNELS).T)]
    means = [repeat(paper_run, runs, *setting).mean(axis=0) for setting in NEST_SETTINGS]
    yield ["Mean of the paper's nine settings", *np.mean(means, axis=0)]
    worst = np.max([each / each[KERNELS.index("linear")] for each in means], axis=0)
    yield ['The worst of those, over `"linear"`', *worst]
    tables = [read(name) for name in {name for name, _ in SETS.values()} - {"kidney_cancer"}]
    errors = [[relative_error(NEST(sigma_kernel=k), table) for table in tables] for k in KERNELS]
    yield [f"Mean of {len(tables)} real sets", *np.mean(errors, axis=1)]


if __name__ == "__main__":
    header = ["Error over raw", *(f'`"{kernel}"`' for kernel in KERNELS)]
    print_table("NEST by sigma_kernel", header, lines(parse_runs(__doc__, 20)))
