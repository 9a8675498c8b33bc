"""Store a small fitted model of each kind that has none yet: ``python -m tests.stored.write``.

Existing files are never replaced. They stand for what users have stored.
"""

import pickle
import re
from pathlib import Path

import numpy as np
from sklearn.base import clone

import sklearn_ebshrink as eb
from benchmarks.counts import simulate
from sklearn_ebshrink._stored import FORMAT_VERSION
from sklearn_ebshrink.preprocessing import ArcsineRate, ProportionDifference

from ..helpers import SHRINKERS, label, sample

FOLDER = Path(__file__).parent
METHODS = [
    "transform",
    "score",
    "predict_interval",
    "predict_lfsr",
    "predict_mse",
    "marginal_density",
]


def outputs(model, X):
    return {name: getattr(model, name)(X) for name in METHODS if hasattr(model, name)}


def cases():
    for model in SHRINKERS:
        X, _ = sample(60, estimator=model)
        X[:, 0] = X[:, 0] * X[:, 1] ** 2 + 9 * X[:, 1]  # so that CLOSE stores curves
        X[0, 1] = np.inf
        yield model, X
    families = ["poisson", "binomial", "negative_binomial", "gamma", "beta"]
    for model in [*map(eb.ExponentialFamilyNEST, families), *map(eb.CountNPMLE, families[:2])]:
        yield model, simulate(model.family, 60, 0)[0]
    counts = simulate("binomial", 60, 0)[0]
    yield ArcsineRate(), counts
    yield ProportionDifference(), counts.reshape(-1, 4)


if __name__ == "__main__":
    for model, X in cases():
        name = "-".join(re.findall(r"\w+", label(model)))
        path = FOLDER / f"format-{FORMAT_VERSION}" / f"{name}.pickle"
        if not path.exists():
            fitted = clone(model).fit(X)
            record = {"model": fitted, "X": X[:8], "outputs": outputs(fitted, X[:8])}
            record["attributes"] = sorted(vars(fitted))
            path.parent.mkdir(exist_ok=True)
            # With protocol 5, NumPy 2 names a module that NumPy 1 lacks.
            path.write_bytes(pickle.dumps(record, protocol=4))
