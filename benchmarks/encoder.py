"""`ShrinkageEncoder` beside other encoders and a random intercept, on raw rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder

from sklearn_ebshrink import ShrinkageEncoder

from .common import parse_runs, print_table, read, repeat

# The target, the share of rows to fit on, and the columns. The first is the one that is scored.
SETS = {
    "amazon": ("denied", 0.5, ["MGR_ID", "RESOURCE", "ROLE_DEPTNAME"]),
    "insteval": ("y", 0.1, ["lecturer", "student", "dept"]),
    "chem97": ("score", 0.5, ["school", "lea", "gender"]),
    "radon": ("log_radon", 0.5, ["county", "basement"]),
    "lending": ("bad", 0.1, ["sub_grade", "addr_state"]),
}


def load(name: str) -> tuple[pd.DataFrame, np.ndarray, str]:
    target, _, columns = SETS[name]
    table = read(name)
    kind = "binary" if table[target].nunique() == 2 else "continuous"
    return table[columns].astype(str), table[target].to_numpy(float), kind


def encoders(kind: str) -> dict[str, Any]:
    return {
        "`ShrinkageEncoder`": ShrinkageEncoder(target_type=kind),
        "`TargetEncoder`": TargetEncoder(target_type=kind),
    }


def peers() -> dict[str, Any]:
    import category_encoders  # the tests do without it

    return {
        "category_encoders, target": category_encoders.TargetEncoder(),
        "James-Stein": category_encoders.JamesSteinEncoder(),
    }


def random_intercept(groups: pd.DataFrame) -> np.ndarray:
    """The one-way model by REML, from each group's size, mean and variance."""
    size, mean = groups["size"].to_numpy(), groups["mean"].to_numpy()
    within = np.nansum(groups["var"] * (size - 1))

    def fit(log_ratio: float) -> tuple[float, np.ndarray]:
        weights = 1 / (np.exp(log_ratio) + 1 / size)
        center = np.average(mean, weights=weights)
        squares = within + weights @ (mean - center) ** 2
        deviance = (
            (size.sum() - 1) * np.log(squares) - np.log(weights).sum() + np.log(weights.sum())
        )
        return deviance, center + np.exp(log_ratio) * weights * (mean - center)

    return fit(minimize_scalar(lambda at: fit(at)[0], bounds=(-15, 5)).x)[1]


def split_errors(seed: int, name: str, with_peers: bool = False) -> list[float]:
    """Of the raw means, the random intercept and each encoder, weighted by the held-out rows."""
    X, y, kind = load(name)
    X, train = X.iloc[:, :1], np.random.default_rng(seed).random(len(y)) < SETS[name][1]
    first, second = (
        pd.Series(y[part]).groupby(X.iloc[part, 0].to_numpy()).agg(["size", "mean", "var"])
        for part in (train, ~train)
    )
    categories, later = pd.DataFrame({X.columns[0]: first.index}), second.reindex(first.index)
    models = (encoders(kind) | (peers() if with_peers else {})).values()
    estimates = [first["mean"], random_intercept(first)]
    estimates += [np.ravel(m.fit(X[train], y[train]).transform(categories)) for m in models]
    # A single held-out row shows no noise of its own, so it gets the pooled variance.
    noise = later["var"].fillna(
        (second["var"] * (second["size"] - 1)).sum() / (second["size"] - 1).sum()
    )
    return [(later["size"] * (each - later["mean"]) ** 2 - noise).sum() for each in estimates]


def accuracy_lines(runs: int) -> Iterator[list]:
    for name, (_, _, columns) in SETS.items():
        raw, *errors = repeat(split_errors, runs, name, True).sum(axis=0)
        yield [f"`{name}`, {columns[0]}", *(errors / raw)]


def downstream_lines() -> Iterator[list]:
    for name in SETS:
        X, y, kind = load(name)
        is_binary = kind == "binary"
        linear = LogisticRegression() if is_binary else LinearRegression()
        boosting = HistGradientBoostingClassifier if is_binary else HistGradientBoostingRegressor
        score = partial(
            cross_val_score,
            X=X,
            y=y,
            cv=KFold(3, shuffle=True, random_state=0),
            scoring="roc_auc" if is_binary else "r2",
        )
        for title, model in (("linear", linear), ("boosting", boosting(random_state=0))):
            models = (encoders(kind) | peers()).values()
            scores = [score(make_pipeline(each, StandardScaler(), model)).mean() for each in models]
            yield [f"`{name}`, {'AUC' if is_binary else 'R²'}", title, *scores]


if __name__ == "__main__":
    names = [*encoders("binary"), *peers()]
    print_table(
        "Relative TSE",
        ["Data, group", "Random intercept", *names],
        accuracy_lines(parse_runs(__doc__, 12)),
    )
    print_table("Held-out scores", ["Data, score", "Model", *names], downstream_lines())
