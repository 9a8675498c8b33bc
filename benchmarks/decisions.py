"""False discoveries, and the coverage of ranks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.base import clone

import sklearn_ebshrink as eb
from sklearn_ebshrink import decisions

from .common import parse_runs, print_table, repeat
from .coverage import simulate

MODELS = [
    eb.AutoShrinker(),
    eb.NPMLE(),
    eb.FayHerriot(),
    eb.SpikeSlab(mode="estimate"),
    eb.AdaptiveShrinkage(),
]


def pure_noise(seed: int, n: int = 5000) -> np.ndarray:
    random = np.random.default_rng(seed)
    sigma = random.lognormal(-1.5, 0.7, n)
    return np.column_stack([random.normal(0, sigma), sigma])


def mostly_zeros(seed: int, n: int = 5000) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    sigma = np.exp(random.uniform(-1, 0.7, n))
    mu = (random.random(n) > 0.7) * 2 * random.standard_t(4, n)
    return np.column_stack([random.normal(mu, sigma), sigma]), mu


def discovery_run(seed: int, model: Any) -> list[float]:
    noise, (X, mu) = pure_noise(seed), mostly_zeros(seed)
    in_noise = np.mean(clone(model).fit(noise).predict_lfsr(noise) < 0.05)
    model = clone(model).fit(X)
    chosen = decisions.select(model, X, direction="either")
    right = np.sign(mu[chosen]) == np.where(model.predict_exceedance(X[chosen]) > 0.25, 1, -1)
    return [in_noise, 1 - right.mean(), right.sum()]


def discovery_lines(runs: int) -> Iterator[list[str]]:
    for model in MODELS:
        in_noise, false, found = repeat(discovery_run, runs, model).T
        shares = (f"{each:.1%}" for each in (in_noise.max(), false.mean(), false.max()))
        yield [f"`{model!r}`".replace("'", '"').replace("()", ""), *shares, f"{found.mean():.0f}"]


def rank_run(seed: int, n: int, spread: float) -> float:
    X, mu = simulate(seed, "t(3)", n, spread)
    best, worst = decisions.rank(eb.AutoShrinker().fit(X), X).interval.T
    return np.mean((best <= rankdata(-mu)) & (rankdata(-mu) <= worst))


if __name__ == "__main__":
    runs = parse_runs(__doc__, 40)
    header = ["Estimator", "Noise: most found", "False share", "Its worst", "True effects found"]
    print_table("Discoveries, n = 5,000", header, discovery_lines(runs))
    sizes = {30: runs, 300: runs // 2, 10_000: 2}
    lines = (
        [str(spread), *(f"{repeat(rank_run, k, n, spread).mean():.1%}" for n, k in sizes.items())]
        for spread in (1, 3)
    )
    print_table("Coverage of 90% intervals for ranks", ["Spread", *map(str, sizes)], lines)
