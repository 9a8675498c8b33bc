"""Standard errors that were computed from the data: the checks, and the two estimators for them."""

import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

import sklearn_ebshrink as eb
from sklearn_ebshrink import datasets
from sklearn_ebshrink.exceptions import NoiseModelWarning

from .common import (
    NEST_SETTINGS,
    mse,
    parse_runs,
    print_table,
    read,
    relative_error,
    repeat,
    shrink,
)


def warns(X: np.ndarray) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eb.FayHerriot().fit(X)  # every estimator runs the same check
    return any(issubclass(each.category, NoiseModelWarning) for each in caught)


def formula_run(seed: int, case: str, n: int) -> list[float]:
    X, mu = datasets.make_computed_errors(n, case=case, random_state=seed)
    stabilized = eb.StabilizedShrinker().fit(X)
    low, high = stabilized.predict_interval(X).T
    plain = [shrink(model, X[:, :2]) for model in (eb.NPMLE(), eb.AutoShrinker())]
    errors = [mse(each, mu) / mse(X[:, 0], mu) for each in (*plain, stabilized.predict(X))]
    return [warns(X[:, :2]), *errors, np.mean((low <= mu) & (mu <= high))]


def formula_lines(runs: int, n: int) -> Iterator[list]:
    for case in datasets.COMPUTED_ERROR_CASES:
        warned, *errors, covered = repeat(formula_run, runs, case, n).mean(axis=0)
        yield [case, f"{warned:.0%}", *errors, f"{covered:.1%}"]


def alarm_run(seed: int, n: int) -> float:
    seeds = iter(np.random.default_rng([seed, n]).integers(2**31, size=100))
    tables = [
        *(
            datasets.make_nest(n, prior=p, sigma_max=s, random_state=next(seeds))
            for p, s in NEST_SETTINGS
        ),
        *(datasets.make_weinstein(n, example=e, random_state=next(seeds)) for e in "abcdef"),
        *(
            datasets.make_tan(n, prior=p, random_state=next(seeds))
            for p in ("homoscedastic", "heteroscedastic")
        ),
        *(
            datasets.make_selection_bias(n, two_centers=t, random_state=next(seeds))
            for t in (False, True)
        ),
    ]
    return np.mean([warns(table.X) for table in tables])


def rates(name: str, events: str, trials: str) -> pd.DataFrame:
    """Plain rates with their binomial standard errors. Those of the test are unbiased."""
    table = read(name)
    x, x_test = (table[events + half] / table[trials + half] for half in ("", "_test"))
    spare = (table[f"{trials}_test"] - 1).where(table.sigma_test.notna())
    sigma, sigma_test = np.sqrt(x * (1 - x) / table[trials]), np.sqrt(x_test * (1 - x_test) / spare)
    return table.assign(x=x, sigma=sigma, n=table[trials], x_test=x_test, sigma_test=sigma_test)


RATES = {"upworthy_arms": ("clicks", "impressions"), "baseball2005": ("hits", "at_bats")}


def replications() -> pd.DataFrame:
    names = {"fiso": "x", "se_fiso": "sigma", "fisr": "x_test", "se_fisr": "sigma_test"}
    return read("rprojects").rename(columns=names)


def real_rate_lines() -> Iterator[list]:
    plain = (eb.CLOSE(), eb.NPMLE(), eb.AutoShrinker())
    for name, columns in RATES.items():
        table = rates(name, *columns)
        stabilized = relative_error(eb.StabilizedShrinker(), table, ["n"])
        yield [name, *(relative_error(model, table) for model in plain), stabilized]
    yield ["rprojects", *(relative_error(model, replications()) for model in plain), ""]


def replicate_run(seed: int, prior_df: float, df: float) -> list[float]:
    X, mu, oracle = datasets.make_replicates(df=df, prior_df=prior_df, random_state=seed)
    result = [mse(oracle, mu)]
    for model, table in ((eb.AdaptiveShrinkage(), X[:, :2]), (eb.ModeratedShrinker(), X)):
        estimate, found = model.fit(table).predict(table), model.predict_lfsr(table) < 0.05
        result += [mse(estimate, mu), np.mean(np.sign(estimate[found]) != np.sign(mu[found]))]
    low, high = model.predict_interval(X).T
    return [*result, np.mean((low <= mu) & (mu <= high))]


def replicate_lines(runs: int) -> Iterator[list]:
    for prior_df, df in product((4, 20), (2, 4, 10)):
        count = runs * (5 if df == 2 else 1)  # these have few discoveries to count
        oracle, known, wrong, ours, our_wrong, covered = repeat(
            replicate_run, count, prior_df, df
        ).mean(axis=0)
        yield [
            prior_df,
            df,
            known / oracle,
            f"{wrong:.1%}",
            ours / oracle,
            f"{our_wrong:.1%}",
            f"{covered:.1%}",
        ]


def difference(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variance = sum(part.var(axis=0, ddof=1) / len(part) for part in (first, second))
    return first.mean(axis=0) - second.mean(axis=0), np.sqrt(variance)


def gene_split(seed: int, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`X` from three subjects against three, or three pairs; and the estimate from the rest."""
    table, random = read(name), np.random.default_rng(seed)
    if name == "airway":
        counts = table.iloc[:, 1:].to_numpy(float)
        counts = counts[counts.mean(axis=1) >= 10]
        logs = np.log2((counts + 0.5) / counts.sum(axis=0) * 1e6).T
        changes, others = logs[1::2] - logs[::2], np.arange(4) != seed % 4
        sigma = changes[others].std(axis=0, ddof=1) / np.sqrt(3)
        level = logs.reshape(4, 2, -1)[others].mean(axis=(0, 1))
        X = np.column_stack([changes[others].mean(axis=0), sigma, np.full(len(sigma), 2), level])
        return X, changes[seed % 4], np.sqrt(3) * sigma
    labels = table.group.unique()
    labels = random.choice([each for each in labels if each != "placenta"], 2, replace=False)
    groups = [
        random.permutation(table[table.group == each].iloc[:, 1:].to_numpy()) for each in labels
    ]
    x, sigma = difference(*(group[:3] for group in groups))
    return np.column_stack([x, sigma, np.full(len(x), 4)]), *difference(
        *(group[3:] for group in groups)
    )


def gene_run(seed: int, name: str, n_columns: int) -> list[float]:
    X, x_test, sigma_test = gene_split(seed, name)
    X = X[:, :n_columns]
    model, plain = eb.ModeratedShrinker().fit(X), np.delete(X, 2, axis=1)
    moderated = np.column_stack([X[:, 0], model.moderated_sigma(X), X[:, 3:]])
    estimates = [
        X[:, 0],
        *(shrink(eb.AutoShrinker(), each) for each in (plain, moderated)),
        model.predict(X),
    ]
    return [
        eb.metrics.total_squared_error(x_test, each, sigma_test=sigma_test) for each in estimates
    ]


def gene_lines(runs: int) -> Iterator[list]:
    for name, n_columns, splits in [
        ("colon", 3, 2 * runs),
        ("tissue", 3, 4 * runs),
        ("airway", 3, 4),
        ("airway", 4, 4),
    ]:
        raw, *others = repeat(gene_run, splits, name, n_columns).sum(axis=0)
        yield [
            name + ", with the mean log count" * (n_columns == 4),
            *(each / raw for each in others),
        ]


if __name__ == "__main__":
    runs = parse_runs(__doc__, 10)
    header = ["Case", "Warned", "`NPMLE`", "`AutoShrinker`", "`StabilizedShrinker`", "Its coverage"]
    for n, factor in ((3000, 1), (200, 3)):
        print_table(f"Error over raw, n = {n}", header, formula_lines(factor * runs, n))
    sizes = (20, 50, 200, 1000, 5000)
    alarms = [f"{repeat(alarm_run, 10 * runs, n).mean():.2%}" for n in sizes]
    print_table("False alarms on the papers' simulations", list(map(str, sizes)), [alarms])
    header = ["Data", "`CLOSE`", "`NPMLE`", "`AutoShrinker`", "`StabilizedShrinker`"]
    print_table("Relative total squared error", header, real_rate_lines())
    header = [
        "Prior df",
        "df",
        "Known: error",
        "Wrong signs",
        "Moderated: error",
        "Wrong signs",
        "Coverage",
    ]
    print_table("Error over the oracle's", header, replicate_lines(runs))
    header = ["Data", "`AutoShrinker`", "After moderating", "`ModeratedShrinker`"]
    print_table("Relative total squared error", header, gene_lines(runs))
