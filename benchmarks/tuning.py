"""scikit-learn's searches over wide grids, beside the best in the grid and the built-in search.

Each figure is a squared error over that of the raw values. The searches use their default five
folds, which are not shuffled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn.base import BaseEstimator, clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    ParameterGrid,
    RandomizedSearchCV,
)

import sklearn_ebshrink as eb
from sklearn_ebshrink.metrics import sure_scorer

from . import counts
from .common import parse_runs, print_table, repeat
from .tuning_tables import REAL, SIMULATED, Task

BANDWIDTHS = [0.05, 0.1, 0.2, 0.4, 0.6, 0.9, 1.5, 3.0]
Grid = dict[str, list[float]]


def randomized(model: BaseEstimator, grid: Grid, **options: object) -> RandomizedSearchCV:
    """Return a search that draws as many settings as the grid has, bandwidths from its range."""
    ranges = {
        name: loguniform(min(values), max(values)) if values == BANDWIDTHS else values
        for name, values in grid.items()
    }
    n_settings = len(ParameterGrid(grid))
    return RandomizedSearchCV(model, ranges, n_iter=n_settings, random_state=0, **options)


SEARCHES = {
    "Grid": GridSearchCV,
    "Randomized": randomized,
    "Halving": partial(HalvingGridSearchCV, random_state=0, return_train_score=False),
    "Grid, plain SURE": partial(GridSearchCV, scoring=sure_scorer),
}


@dataclass(frozen=True)
class Method:
    """An estimator, the grid to search, and what turns ``[x, sigma]`` into its input."""

    model: BaseEstimator
    grid: Grid
    as_input: Callable[[np.ndarray], np.ndarray | pd.DataFrame] = np.asarray

    def errors(self, task: Task, searches: list[str]) -> list[float]:
        """Return the error of the grid's best, the built-in search, and each search's pick."""
        X, settings = self.as_input(task.X), list(ParameterGrid(self.grid))

        def error(setting: dict[str, float]) -> float:
            return task.error(clone(self.model).set_params(**setting).fit(X).predict(X))

        on_grid = [error(setting) for setting in settings]
        fits = (SEARCHES[name](self.model, self.grid, refit=False).fit(X) for name in searches)
        return [min(on_grid), error({}), *(error(fit.best_params_) for fit in fits)]


def as_frame(X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X, columns=["x", "se"])


WIDE: Grid = {"bandwidth": BANDWIDTHS}
METHODS = {
    "`NEST`": Method(eb.NEST(), WIDE),
    "`NEST`, linear kernel": Method(eb.NEST(sigma_kernel="linear"), WIDE),
    "`PooledTweedie`": Method(eb.PooledTweedie(), WIDE),
    "`ScaledTweedie`": Method(eb.ScaledTweedie(), WIDE),
    "`GroupedTweedie`": Method(eb.GroupedTweedie(n_groups=2), WIDE),
    "`BrownGreenshtein`": Method(eb.BrownGreenshtein(), WIDE),
    "`GroupLinear`": Method(eb.GroupLinear(), {"n_bins": [1, 2, 4, 8, 16, 32, 64, 128]}),
    "`NPMLE`": Method(eb.NPMLE(), {"smoothing": [0.0, 0.05, 0.2, 0.5, 0.9]}),
    "`TableShrinker` with `PooledTweedie`": Method(
        eb.TableShrinker(estimate="x", se="se", shrinker=eb.PooledTweedie()),
        {"shrinker__bandwidth": BANDWIDTHS},
        as_frame,
    ),
}
TABLES = SIMULATED | REAL


def errors(seed: int, method: str, table: str, searches: list[str]) -> list[float]:
    return METHODS[method].errors(TABLES[table](seed), searches)


def family_errors(seed: int, family: str, searches: list[str]) -> list[float]:
    """Return the same for `ExponentialFamilyNEST` on 500 rows, on the scale of its estimates."""
    X, parameter = counts.simulate(family, 500, seed)
    *_, target, unshrunk = counts.FAMILIES[family]
    task = Task(X, target(parameter), raw=unshrunk(*X.T))
    return Method(eb.ExponentialFamilyNEST(family), WIDE).errors(task, searches)


def line(name: str, runs: np.ndarray) -> list[str]:
    """Return the mean errors, each with any count of runs that were needlessly worse than raw."""
    n_worse = ((runs > 1) & (runs[:, :1] < 1)).sum(axis=0)
    cells = zip(runs.mean(axis=0), n_worse, strict=True)
    return [name, *(f"{mean:.3f}" + f" ({count})" * bool(count) for mean, count in cells)]


if __name__ == "__main__":
    n_runs, searches = parse_runs(__doc__, 2), list(SEARCHES)
    header = ["Best in the grid", "Built in", *searches]
    by_table: dict[str, dict[str, np.ndarray]] = {}

    def method_line(method: str) -> list[str]:
        by_table[method] = {t: repeat(errors, n_runs, method, t, searches) for t in TABLES}
        return line(method, np.vstack(list(by_table[method].values())))

    title = f"{n_runs} runs on each of {len(TABLES)} tables. In brackets, the runs worse than raw"
    print_table(title, ["Method", *header], map(method_line, METHODS))
    print_table("NEST", ["Table", *header], (line(*item) for item in by_table["`NEST`"].items()))
    print_table(
        f"ExponentialFamilyNEST, {3 * n_runs} runs",
        ["Family", *header[:-1]],
        (line(f, repeat(family_errors, 3 * n_runs, f, searches[:-1])) for f in counts.FAMILIES),
    )
