"""What a user waits for: the first call in a new process, with a new fit and all columns.

Name some of the tables to run only those. Linux only, for its count of peak memory.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import ashrink
import numpy as np
import pandas as pd
from pymare.estimators import VarianceBasedLikelihoodEstimator
from sklearn.preprocessing import TargetEncoder
from threadpoolctl import threadpool_limits

import sklearn_ebshrink as eb

from .common import mse, peak_megabytes, print_table, quietly, shrink

MILLION, SEEDS = 10**6, range(5)
ONE_RUN_SECONDS = 60  # a longer call gets one seed only
KNOWN = {"estimate": "x", "se": "se"}
Call = Callable[[], Any]


def estimates(seed: int, n: int = MILLION, n_covariates: int = 0, df: int = 3) -> pd.DataFrame:
    """Means from Student's t, around the sum of the covariates."""
    random = np.random.default_rng(seed)
    se, covariates = random.uniform(0.5, 1.5, n), random.normal(size=(n, n_covariates))
    x = random.normal(random.standard_t(df, n) + covariates.sum(axis=1), se)
    return pd.DataFrame({"x": x, "se": se} | {f"z{j}": z for j, z in enumerate(covariates.T)})


def plain(seed: int, *shape: int, keep: bool = False) -> Call:
    table = estimates(seed, *shape)
    roles = KNOWN | {"covariates": list(table.columns[2:]) or None}
    if keep:
        return partial(eb.TableShrinker(**roles).fit_transform, table)
    return partial(eb.shrink, table, **roles)


def after_another(seed: int, n: int) -> Call:
    """A process's first call also imports narwhals' parts for pandas, and looks for BLAS."""
    quietly(plain(len(SEEDS), n))
    return plain(seed, n)


def reml(seed: int) -> Call:
    x, se = estimates(seed).to_numpy().T[..., np.newaxis]
    return partial(VarianceBasedLikelihoodEstimator(method="REML").fit, x, se**2, np.ones(x.shape))


def decision(seed: int, function: Callable[..., Any]) -> Call:
    return partial(function, eb.AutoShrinker().fit(table := estimates(seed)), table)


def encoding(seed: int, encoder: type, target: str, labels: type) -> Call:
    random = np.random.default_rng(seed)
    category = random.integers(50_000, size=MILLION)
    y = random.normal(random.standard_t(3, 50_000)[category] / 2)
    X = pd.DataFrame({"category": category.astype(labels)})
    return partial(encoder().fit_transform, X, y > 1 if target == "classes" else y)


def with_role(seed: int, roles: dict[str, Any]) -> Call:
    """A million rows, made as the roles state."""
    random, n = np.random.default_rng(seed), MILLION
    mu, se, z = random.standard_t(3, n), random.uniform(0.5, 1.5, n), random.normal(size=n)
    label, size = random.integers(n // 20, size=n), random.integers(3, 30, n)
    rater, place = random.integers(n // 200, size=n), random.integers(5000, size=n)
    exposure, noise = random.lognormal(2, 1, n), se * random.normal(size=n)
    series, period = np.divmod(np.arange(n), 10)
    rate = random.gamma(4, 0.25, n) * np.exp(z / 3 * ("covariates" in roles))
    events = random.poisson(exposure * rate)
    east, north = random.random((2, 5000))[:, place]

    def significant() -> np.ndarray:
        errors = np.repeat(se, 8)
        x = random.normal(random.standard_t(3, len(errors)), errors)
        return random.permutation(np.c_[x, errors][np.abs(x / errors) > 1.96])[:n].T

    makers: dict[str, Callable[[], dict[str, Any]]] = {
        "df": lambda: {"se": se * np.sqrt(random.chisquare(4, n) / 4)},
        "n": lambda: {
            "x": random.normal(mu, 3 / np.sqrt(size)),
            "sd": 3 * np.sqrt(random.chisquare(size - 1) / (size - 1)),
            "n": size,
        },
        "scale": lambda: {
            name: np.exp((mu + noise + side * se) / 100)
            for name, side in (("x", 0), ("lower", -1.96), ("upper", 1.96))
        },
        "bounds": lambda: {"x": np.abs(mu) + noise},
        "selected": lambda: dict(zip(("x", "se"), significant(), strict=True)),
        "control": lambda: {
            "x": mu + noise + 0.3 * z[series],
            "se": np.hypot(se, 0.3),
            "test": series,
        },
        "trials": lambda: {"k": random.binomial(30 * size, random.beta(2, 20, n)), "m": 30 * size},
        "exposure": lambda: {"k": events, "e": exposure, "z": z},
        "suppressed": lambda: {"k": np.where((events > 0) & (events < 5), np.nan, events)},
        "by": lambda: {"y": random.normal(mu[label] / 2, 2), "item": label, "w": exposure},
        "adjust": lambda: {"y": mu[label] / 2 + z[rater] + noise, "rater": pd.Categorical(rater)},
        "groups": lambda: {"x": mu + z[label] + noise, "group": label},
        "time": lambda: {
            "x": z.reshape(-1, 10).cumsum(1).ravel() + noise,
            "s": series,
            "t": period,
        },
        "location": lambda: {
            "y": mu[place] / 4 + np.sin(9 * east) + noise,
            "item": place,
            "east": east,
            "north": north,
        },
    }
    columns = {"x": mu + noise, "se": se}
    if isinstance(roles.get("estimate"), list):
        columns |= {"x2": random.normal(mu / 2 + z, se), "error2": se}
    for role in filter(roles.__contains__, makers):
        columns |= makers[role]()
    return partial(eb.shrink, pd.DataFrame(columns), **roles)


COUNTS, RAW = {"events": "k", "exposure": "e"}, {"values": "y", "by": "item"}
ROLES = {
    "`df=4`": KNOWN | {"df": 4},
    "`sd=`, `n=`": {"estimate": "x", "sd": "sd", "n": "n"},
    "`interval=`, `scale=`": {"estimate": "x", "interval": ("lower", "upper"), "scale": "log"},
    "`bounds=`": KNOWN | {"bounds": (0, None)},
    "`selected=`": KNOWN | {"selected": 0.05},
    "`control=`, ten rows to each": KNOWN | {"control": "test", "control_se": 0.3},
    "Two estimates in each row": {"estimate": ["x", "x2"], "se": ["se", "error2"]},
    "`successes=`, `trials=`": {"successes": "k", "trials": "m"},
    "`events=`, `exposure=`": COUNTS,
    "The same with a covariate": COUNTS | {"covariates": "z"},
    "The same with `suppressed=`": COUNTS | {"suppressed": (1, 4)},
    "`values=`, `by=`, 50,000 groups": RAW,
    "The same with `weights=`": RAW | {"weights": "w"},
    "The same with `adjust=`, 5,000 raters": RAW | {"adjust": "rater"},
    "`groups=`, 50,000 levels": KNOWN | {"groups": "group"},
    "`series=`, `time=`, ten periods": KNOWN | {"series": "s", "time": "t"},
    "`location=`, raw rows at 5,000 places": RAW | {"location": ["east", "north"]},
}


def first_calls(prepare: Callable[..., Call], *arguments: Any, **options: Any) -> np.ndarray:
    """The seconds and the peak memory for each seed, in a process that has only its imports."""
    results = []
    for seed in SEEDS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
            results.append(process.submit(_timed, prepare, seed, *arguments, **options).result())
        if results[0][0] > ONE_RUN_SECONDS:
            break
    return np.array(results).T


def _timed(
    prepare: Callable[..., Call], *arguments: Any, threads: Any = None, **options: Any
) -> Any:
    call = prepare(*arguments, **options)
    with threadpool_limits(threads):
        before, start = peak_megabytes(reset=True), time.perf_counter()
        quietly(call)
        return time.perf_counter() - start, peak_megabytes() - before


@cache
def yardstick() -> float:
    return float(np.median(first_calls(reml)[0]))


def line(name: str, prepare: Callable[..., Call], *arguments: Any, **options: Any) -> list[str]:
    seconds, memory = first_calls(prepare, *arguments, **options)
    figures = np.median(seconds), seconds.max(), seconds.max() / yardstick()
    return [name, *(f"{each:.2f}" for each in figures), f"{memory.max():,.0f}"]


def estimate_lines() -> Iterator[list[str]]:
    yield ["PyMARE's fit of 1,000,000 rows", f"{yardstick():.2f}", "", "", ""]
    yield line("`shrink`, 1,000 rows, after a call on another table", after_another, 1000)
    for n in (1000, 10_000, 40_000, 100_000, 300_000, MILLION):
        yield line(f"`shrink`, {n:,} rows", plain, n)
    yield line("The same on one core", plain, MILLION, threads=1)
    yield line("The same by `TableShrinker`", plain, MILLION, keep=True)
    yield line("The same with Cauchy means", plain, MILLION, 0, 1)
    yield line("The same with one covariate", plain, MILLION, 1)
    yield line("The same with ten covariates", plain, MILLION, 10)
    for function in (eb.decisions.select, eb.decisions.rank):
        yield line(f"`decisions.{function.__name__}`, after the fit", decision, function)


def role_lines() -> Iterator[list[str]]:
    for name, roles in ROLES.items():
        seconds, memory = first_calls(with_role, roles)
        worst = f"{seconds.max():.1f}" * (len(seconds) > 1)
        yield [name, f"{np.median(seconds):.1f}", worst, f"{memory.max():,.0f}"]


def encoder_lines() -> Iterator[list[str]]:
    for target, labels in (("numbers", int), ("classes", int), ("numbers", str)):
        ours, theirs = (
            np.median(first_calls(encoding, encoder, target, labels)[0])
            for encoder in (eb.ShrinkageEncoder, TargetEncoder)
        )
        kind = "integers" if labels is int else "text"
        yield [target, kind, *(f"{each:.2f}" for each in (ours, theirs, ours / theirs))]


def adaptive_lines() -> Iterator[list]:
    X, mu, _ = eb.datasets.make_nest(5000, prior="two_point", random_state=0)
    for name, call in (
        ("ashrink", lambda: np.asarray(ashrink.fit(*X.T).posterior_mean)),
        ("`AdaptiveShrinkage`", partial(shrink, eb.AdaptiveShrinkage(), X)),
    ):
        start, means = time.perf_counter(), call()
        yield [name, time.perf_counter() - start, f"{mse(means, mu):.4f}"]


def sample_lines() -> Iterator[list[str]]:
    X, mu, oracle = eb.datasets.make_nest(4 * MILLION, prior="two_point", random_state=0)
    for size in (10**4, 10**5, MILLION):
        means = (model.fit(X[:size]).predict(X) for model in (eb.AutoShrinker(), eb.NEST()))
        yield [f"{size:,}", *(f"{mse(each, mu) / mse(oracle, mu):.4f}" for each in means)]


FIGURES = ["Median, seconds", "Worst", "Worst over PyMARE's", "Peak MB"]
TABLES = {
    "estimates": (["Call", *FIGURES], estimate_lines),
    "roles": (["Roles", "Median, seconds", "Worst", "Peak MB"], role_lines),
    "encoder": (
        ["Target", "Categories", "`ShrinkageEncoder`", "`TargetEncoder`", "Ratio"],
        encoder_lines,
    ),
    "ash": (["Estimator", "Seconds", "MSE"], adaptive_lines),
    "samples": (["Rows fitted", "`AutoShrinker`", "`NEST`"], sample_lines),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    for title in parser.parse_args().tables or TABLES:
        header, lines = TABLES[title]
        print_table(title.capitalize(), header, lines())
