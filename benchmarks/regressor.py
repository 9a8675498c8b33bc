"""RegressorShrinker on means that are a nonlinear function of five covariates, plus noise."""

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor

import sklearn_ebshrink as eb

from .common import mse, parse_runs, print_table, repeat, with_error


def make_nonlinear(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    covariates, mu = make_friedman1(n, n_features=5, noise=1.0, random_state=seed)
    random = np.random.default_rng(seed)
    sigma = random.uniform(0.5, 3, n)
    return np.column_stack([random.normal(mu, sigma), sigma, covariates]), mu


def run(seed: int) -> list[float]:
    X, mu = make_nonlinear(5000, seed)
    boosting = HistGradientBoostingRegressor(random_state=0)
    models = [
        eb.RegressorShrinker(boosting, eb.DummyShrinker("mean")),
        eb.FayHerriot(),
        eb.AutoShrinker(),
        eb.RegressorShrinker(boosting),
    ]
    estimates = [X[:, 0], *(model.fit(X).predict(X) for model in models)]
    estimates.insert(1, boosting.fit(X[:, 2:], X[:, 0]).predict(X[:, 2:]))
    return [mse(estimate, mu) for estimate in estimates]


if __name__ == "__main__":
    header = ["Raw", "Boosting, in sample", "Boosting, held out", "`FayHerriot`", "`AutoShrinker`"]
    line = [with_error(losses) for losses in repeat(run, parse_runs(__doc__, 10)).T]
    print_table("Mean squared error, n = 5,000", [*header, "`RegressorShrinker`"], [line])
