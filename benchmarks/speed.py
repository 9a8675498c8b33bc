"""Default fit plus predict against the fastest peers, on small tables, and on two cores."""

import timeit
from collections.abc import Callable, Iterator
from functools import partial

import ashrink
import numpy as np
from pymare.estimators import VarianceBasedLikelihoodEstimator

import sklearn_ebshrink as eb

from . import auto_counts
from .common import mse, print_table, shrink


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def two_point(n: int) -> eb.datasets.Simulation:
    return eb.datasets.make_nest(n, prior="two_point", random_state=0)


def peer_seconds(X: np.ndarray, repeats: int = 3) -> float:
    peer = VarianceBasedLikelihoodEstimator(method="REML")
    design = np.column_stack([np.ones(len(X)), X[:, 2:]])
    return seconds(lambda: peer.fit(y=X[:, :1], v=X[:, 1:2] ** 2, X=design), repeats)


def heavy_tailed_lines() -> Iterator[list[str]]:
    random = np.random.default_rng(0)
    sigma = random.uniform(0.1, 2.5, 10**6)
    X = np.column_stack([random.normal(random.standard_t(3, 10**6), sigma), sigma])
    yardstick, model = peer_seconds(X), eb.AutoShrinker().fit(X)
    calls = {
        f"`{m!r}`, fit and predict": partial(shrink, m) for m in (eb.NEST(), eb.NPMLE(), model)
    }
    calls |= {
        f"its `{name}`": getattr(model, name) for name in ("predict_interval", "predict_lfsr")
    }
    for name, call in calls.items():
        time = seconds(partial(call, X))
        yield [
            f"A million rows, t(3) means: {name}".replace("()", ""),
            f"{time:.2f}",
            f"{time / yardstick:.2f}",
        ]


def covariate_lines() -> Iterator[list[str]]:
    for n, width in ((5000, 60), (10**6, 10)):
        random = np.random.default_rng(0)
        sigma, covariates = random.uniform(0.5, 1.5, n), random.normal(size=(n, width))
        mu = random.normal(covariates @ random.normal(0, width**-0.5, width))
        X = np.column_stack([random.normal(mu, sigma), sigma, covariates])
        time = seconds(partial(shrink, eb.AutoShrinker(), X), 2)
        name = f"{n:,} rows, {width} covariates: `AutoShrinker`, fit and predict"
        yield [name, f"{time:.2f}", f"{time / peer_seconds(X, 1):.2f}"]


def count_lines() -> Iterator[list[str]]:
    for setting in ("One prior", "Size and a covariate"):
        for family in auto_counts.FAMILIES:
            X = auto_counts.simulate(0, family, "normal", setting, 10**6)[0]
            roots = np.column_stack(
                [np.sqrt((X[:, 0] + 0.25) / X[:, 1]), 0.5 / np.sqrt(X[:, 1]), X[:, 2:]]
            )
            ours = seconds(partial(shrink, eb.AutoCountShrinker(family), X), 2)
            theirs = seconds(partial(shrink, eb.AutoShrinker(), roots), 2)
            yield [setting, family, f"{ours:.2f}", f"{ours / theirs:.2f}"]


def million_lines() -> Iterator[list]:
    X, mu, oracle = two_point(10**6)
    yardstick = peer_seconds(X)
    yield ["PyMARE, REML fit", f"{yardstick:.2f}", "1", ""]
    for model in (eb.FayHerriot(), eb.NEST(), eb.NPMLE(), eb.AutoShrinker()):
        time = seconds(partial(shrink, model, X))
        ratio = mse(shrink(model, X), mu) / mse(oracle, mu)
        yield [
            f"`{type(model).__name__}`",
            f"{time:.2f}",
            f"{time / yardstick:.2f}",
            f"{ratio:.4f}",
        ]


def small_lines() -> Iterator[list[str]]:
    X = two_point(500).X
    linear = [eb.JamesStein, eb.FayHerriot, eb.ParametricSURE, eb.MonotoneSURE, eb.Steinized]
    for make in (*linear, eb.GroupLinear, eb.NEST, eb.NPMLE, eb.AutoShrinker):
        yield [f"`{make.__name__}`", f"{1e3 * seconds(partial(shrink, make(), X), 20):.1f}"]


def adaptive_lines() -> Iterator[list]:
    X, mu, _ = two_point(5000)
    start = timeit.default_timer()
    peer = ashrink.fit(*X.T).posterior_mean
    yield ["ashrink", timeit.default_timer() - start, f"{mse(np.asarray(peer), mu):.4f}"]
    ours = partial(shrink, eb.AdaptiveShrinkage(), X)
    yield ["`AdaptiveShrinkage`", seconds(ours), f"{mse(ours(), mu):.4f}"]


def parallel_lines() -> Iterator[list[str]]:
    for n in (10**6, 10**7):
        X = two_point(n).X
        for make in (eb.AutoShrinker, eb.NEST, eb.NPMLE):
            one, two = (partial(shrink, make(n_jobs=jobs), X) for jobs in (1, 2))
            same = np.array_equal(one(), two())  # this also starts the workers
            yield [
                f"`{make.__name__}`",
                f"{n:,}",
                f"{seconds(one, 2):.2f}",
                f"{seconds(two, 2):.2f}",
                str(same),
            ]


def sample_lines() -> Iterator[list[str]]:
    X, mu, oracle = two_point(4 * 10**6)
    for size in (10**4, 10**5, 10**6):
        estimates = (model.fit(X[:size]).predict(X) for model in (eb.AutoShrinker(), eb.NEST()))
        yield [f"{size:,}", *(f"{mse(each, mu) / mse(oracle, mu):.4f}" for each in estimates)]


if __name__ == "__main__":
    header = ["Estimator", "Seconds", "Over PyMARE's", "MSE over the oracle's"]
    print_table("A million rows", header, million_lines())
    harder = [*heavy_tailed_lines(), *covariate_lines()]
    print_table("Harder tables", ["Call", "Seconds", "Over PyMARE's"], harder)
    print_table("Counts", ["Counts", "Family", "Seconds", "Over `AutoShrinker`'s"], count_lines())
    print_table("500 rows", ["Estimator", "Milliseconds"], small_lines())
    print_table("5,000 rows", ["Estimator", "Seconds", "MSE"], adaptive_lines())
    header = ["Estimator", "Rows", "Seconds, one job", "Two jobs", "Same results"]
    print_table("Two cores", header, parallel_lines())
    title = "MSE over the oracle's on 4 million rows, after fitting on a sample"
    print_table(title, ["Rows fitted", "`AutoShrinker`", "`NEST`"], sample_lines())
