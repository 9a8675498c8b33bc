"""AutoShrinker against the oracle, and against the best method of the papers."""

from collections.abc import Iterator

import numpy as np

import sklearn_ebshrink as eb

from .common import NEST_SETTINGS, mse, parse_runs, print_table, repeat, with_error
from .priors import SHAPES, make_shaped

PAPER_METHODS = [
    eb.JamesStein(),
    eb.FayHerriot("moment"),
    eb.ParametricSURE(),
    eb.MonotoneSURE("mean"),
    eb.MonotoneSURE(),
    eb.GroupLinear(n_bins="cube_root"),
    eb.GroupLinear("dynamic"),
    eb.Steinized(),
    eb.NEST(),
]


def against_oracle(seed: int, prior: str, top: float | None) -> list[float]:
    if top is None:
        X, mu, oracle = make_shaped(prior, 5000, seed)
    else:
        X, mu, oracle = eb.datasets.make_nest(prior=prior, sigma_max=top, random_state=seed)
    model = eb.AutoShrinker().fit(X)
    linear = eb.FayHerriot().fit(X).predict(X)
    return [mse(estimate, mu) for estimate in (oracle, model.predict(X), linear)]


def against_papers(seed: int, example: str, n: int) -> list[float]:
    X, mu, _ = eb.datasets.make_weinstein(n, example=example, random_state=seed)
    models = [eb.DummyShrinker(), eb.AutoShrinker(), *PAPER_METHODS]
    return [mse(model.fit(X).predict(X), mu) for model in models]


def oracle_lines(runs: int) -> Iterator[list]:
    for prior, top in [*NEST_SETTINGS, *((shape, None) for shape in SHAPES)]:
        oracle, ours, linear = repeat(against_oracle, runs, prior, top).T
        ratio = with_error(1 + (ours - oracle) / oracle.mean())
        yield [
            f"{prior} {top or ''}".strip(),
            oracle.mean(),
            ratio,
            linear.mean() / oracle.mean(),
        ]


def paper_lines(runs: int) -> Iterator[list[str]]:
    for example in "abcdef":
        line = [example]
        for n in (20, 100, 500):
            raw, ours, *others = repeat(against_papers, runs, example, n).T
            best = min(others, key=np.mean)
            line += [f"{ours.mean() / raw.mean():.3f}", with_error(1 + (ours - best) / best.mean())]
        yield line


if __name__ == "__main__":
    runs = parse_runs(__doc__, 25)
    header = ["Setting", "Oracle", "`AutoShrinker`", "`FayHerriot`"]
    print_table("Mean squared error over the oracle's, n = 5,000", header, oracle_lines(runs))
    header = ["Example", *(f"{n}: over {what}" for n in (20, 100, 500) for what in ("raw", "best"))]
    print_table("Weinstein et al.'s examples, by the number of rows", header, paper_lines(2 * runs))
