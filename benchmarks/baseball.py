"""Relative total squared error on the 2005 baseball data, beside the published figures."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import sklearn_ebshrink as eb
from sklearn_ebshrink.metrics import relative_tse

from .common import (
    parse_runs,
    print_table,
    read,
    relative_error,
    repeat,
    with_batting_columns,
    with_error,
)

# Weinstein et al., Table 2: all players, pitchers and others; then the same on permuted data.
WEINSTEIN = {
    "Mean": (eb.DummyShrinker("mean"), [0.852, 0.127, 0.378], None),
    "Weighted mean": (eb.DummyShrinker("weighted_mean"), [1.07, 0.127, 0.468], None),
    "James-Stein": (eb.JamesStein(), [0.535, 0.165, 0.348], [0.543, 0.239, 0.234]),
    "Parametric SURE": (eb.ParametricSURE(), [0.421, 0.123, 0.289], [0.484, 0.211, 0.265]),
    "Monotone SURE, mean": (eb.MonotoneSURE("mean"), [0.408, 0.091, 0.261], [0.468, 0.169, 0.219]),
    "Group-linear, cube root": (
        eb.GroupLinear(n_bins="cube_root"),
        [0.302, 0.178, 0.325],
        [0.280, 0.244, 0.175],
    ),
    "Group-linear, dynamic": (
        eb.GroupLinear("dynamic"),
        [0.288, 0.168, 0.349],
        [0.276, 0.283, 0.175],
    ),
    "Nonparametric EB (`BrownGreenshtein`)": (
        eb.BrownGreenshtein(bandwidth=0.5),
        [0.508, 0.212, 0.372],
        None,
    ),
}
TIE_ORDERS = {"Monotone SURE, mean": "closeness", "Group-linear, dynamic": "row"}
TAN_METHODS = [
    eb.FayHerriot("moment"),
    eb.ParametricSURE(),
    eb.Steinized(),
    eb.Steinized("subspace"),
]
TAN = {
    (): [0.702, 0.421, 0.524, 0.551],
    ("at_bats",): [0.444, 0.398, 0.359, 0.418],
    ("pitcher",): [0.249, 0.213, 0.241, 0.250],
    ("at_bats", "pitcher"): [0.193, 0.215, 0.180, 0.184],
    ("at_bats", "pitcher", "product"): [0.180, 0.215, 0.169, 0.169],
}


def subsets(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [table, table[table.pitcher == 1], table[table.pitcher == 0]]


def split_ties(table: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """Order tied variances by row, or by closeness to the mean, which frees tied factors."""
    if by is None:
        return table
    rank = np.arange(len(table)) if by == "row" else (-(table.x - table.x.mean()).abs()).rank()
    return table.assign(sigma=table.sigma * np.sqrt(1 + 1e-9 * rank))


def beside(ours: list[float], published: list[float]) -> list[str]:
    return [f"{value:.3f} / {figure:.3f}" for value, figure in zip(ours, published, strict=True)]


def weinstein_lines(table: pd.DataFrame) -> Iterator[list[str]]:
    for name, (model, published, _) in WEINSTEIN.items():
        yield [name, *beside([relative_error(model, part) for part in subsets(table)], published)]
        if name in TIE_ORDERS:
            ours = [
                relative_error(model, split_ties(part, TIE_ORDERS[name])) for part in subsets(table)
            ]
            yield ["The same, ties split", *beside(ours, published)]
    ours = [regression_error(part) for part in subsets(table)]
    yield ["Weighted least squares, at-bats", *beside(ours, [0.537, 0.087, 0.290])]


def regression_error(table: pd.DataFrame) -> float:
    """Return the error of a line in at-bats by weighted least squares, or total shrinkage."""
    at_bats = table[["at_bats"]]
    line = LinearRegression().fit(at_bats, table.x, table.sigma**-2).predict(at_bats)
    return relative_tse(table.x_test, line, sigma_test=table.sigma_test, x=table.x)


def npmle_lines(table: pd.DataFrame) -> Iterator[list[str]]:
    for covariates, published in [
        ([], [0.306, 0.173, 0.326]),
        (["at_bats"], [0.301, 0.141, 0.261]),
    ]:
        for model in (eb.WeightedNPMLE(), eb.WeightedNPMLE(1000), eb.NPMLE(smoothing=0)):
            ours = [relative_error(model, part, covariates) for part in subsets(table)]
            name = f"`{model!r}`".replace("()", "") + ", at-bats" * len(covariates)
            yield [name, *beside(ours, published)]


def permuted_errors(seed: int, table: pd.DataFrame) -> list[list[float]]:
    hits, at_bats = table.hits + table.hits_test, table.at_bats + table.at_bats_test
    first = np.random.default_rng(seed).hypergeometric(hits, at_bats - hits, table.at_bats)
    table = with_batting_columns(table.assign(hits=first, hits_test=hits - first))
    models = [model for model, _, published in WEINSTEIN.values() if published]
    return [[relative_error(model, part) for part in subsets(table)] for model in models]


def permuted_lines(table: pd.DataFrame, runs: int) -> Iterator[list[str]]:
    errors = repeat(permuted_errors, runs, table).transpose(1, 2, 0)
    named = [(name, published) for name, (_, _, published) in WEINSTEIN.items() if published]
    for (name, published), ours in zip(named, errors, strict=True):
        yield [name, *(f"{with_error(a)} / {b:.3f}" for a, b in zip(ours, published, strict=True))]


def tan_lines(table: pd.DataFrame) -> Iterator[list[str]]:
    table = table.assign(product=table.at_bats * table.pitcher)
    for covariates, published in TAN.items():
        ours = [relative_error(model, table, covariates) for model in TAN_METHODS]
        yield [", ".join(covariates) or "none", *beside(ours, published)]


if __name__ == "__main__":
    runs, players = parse_runs(__doc__, 1000), read("baseball2005")
    header = ["Method", "All", "Pitchers", "Others"]
    print_table("Ours / Weinstein et al.", header, weinstein_lines(players))
    print_table("Ours / the weighted nonparametric MLE", header, npmle_lines(players))
    tan_header = ["Covariates", "Fay-Herriot, moment", "Parametric SURE", "Residual", "Subspace"]
    print_table("Ours / Tan", tan_header, tan_lines(players))
    print_table("Permuted: ours / Weinstein et al.", header, permuted_lines(players, runs))
