"""Section 6 of Tan (2016): risk relative to raw x, with the at-bats of the 2005 season."""

from collections.abc import Iterator

import numpy as np

import sklearn_ebshrink as eb

from .common import mse, parse_runs, print_table, read, repeat

METHODS = [eb.FayHerriot("moment"), eb.ParametricSURE(), eb.Steinized()]
COLUMNS = {"Both": [0, 1, 2, 3], "Pitcher": [0, 1, 3], "At-bats": [0, 1, 2], "None": [0, 1]}
SCALES = {"homoscedastic": (0.01, 0.02, 0.04, 0.08), "heteroscedastic": (0.1, 0.2, 0.4, 0.8)}


def run(seed: int, players: np.ndarray, prior: str, scale: float) -> np.ndarray:
    X, mu, _ = eb.datasets.make_tan(prior=prior, scale=scale, players=players, random_state=seed)
    losses = [[mse(m.fit_transform(X[:, c])[:, 0], mu) for m in METHODS] for c in COLUMNS.values()]
    return np.array(losses) / np.mean(X[:, 1] ** 2)


def lines(runs: int) -> Iterator[list[str]]:
    players = read("baseball2005")[["at_bats", "pitcher"]].to_numpy()
    for prior, scales in SCALES.items():
        for scale in scales:
            risks = repeat(run, runs, players, prior, scale)
            cells = [", ".join(f"{risk:.2f}" for risk in cell) for cell in risks.mean(axis=0)]
            yield [f"{prior} {scale}", *cells, f"{risks.std(axis=0).max() / np.sqrt(runs):.3f}"]


if __name__ == "__main__":
    header = ["Prior and scale", *COLUMNS, "Largest s.e."]
    title = "Fay-Herriot, parametric SURE and Steinized, by the covariates given to them"
    print_table(title, header, lines(parse_runs(__doc__, 100)))
