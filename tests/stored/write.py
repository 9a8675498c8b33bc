"""Store a small fitted model of each kind whose state is new: ``python -m tests.stored.write``.

Existing files are never replaced. They stand for what users have stored.
"""

import pickle
import pickletools
import re
import warnings
from pathlib import Path

import numpy as np
from sklearn.base import clone

import sklearn_ebshrink as eb
from benchmarks import auto_counts, minorities, vectors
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
    "predict_exceedance",
    "predict_robust_interval",
    "marginal_density",
]


def outputs(model, X):
    names = ["predict", *METHODS[1:]] if isinstance(model, eb.TableShrinker) else METHODS
    return {name: getattr(model, name)(X) for name in names if hasattr(model, name)}


def first_rows(X):
    return {name: column[:8] for name, column in X.items()} if isinstance(X, dict) else X[:8]


def fit(model, X):
    """An encoder's target is made from the table, and is a number or a class as it asks."""
    if not isinstance(model, eb.ShrinkageEncoder):
        return clone(model).fit(X)
    target = X[:, 0] + np.arange(len(X)) % 5
    return clone(model).fit(X, target > 5 if model.target_type == "binary" else target)


def cases():
    for kind in ("continuous", "binary"):
        yield eb.ShrinkageEncoder(target_type=kind), np.arange(60)[:, np.newaxis] % 7
    for model in SHRINKERS:
        X, _ = sample(60, estimator=model)
        X[:, 0] = X[:, 0] * X[:, 1] ** 2 + 9 * X[:, 1]  # so that CLOSE stores curves
        X[0, 1] = np.inf
        yield model, X
    yield eb.StabilizedShrinker(), eb.datasets.make_computed_errors(60, random_state=0).X
    yield (
        eb.AutoShrinker(),
        minorities.simulate(0, "a category with a wide spread", "narrow", 300, 20)[0],
    )
    yield eb.NPMLE(0.2), sample(50_000)[0]  # so that it stores a grid for its summaries
    X = eb.datasets.make_replicates(200, prior_df=10, random_state=0).X
    yield eb.ModeratedShrinker(), np.column_stack([X, np.cos(np.arange(200))])
    families = ["poisson", "binomial", "negative_binomial", "gamma", "beta"]
    for model in [*map(eb.ExponentialFamilyNEST, families), *map(eb.CountNPMLE, families[:2])]:
        yield model, simulate(model.family, 60, 0)[0]
    for family in families[:2]:
        X = auto_counts.simulate(0, family, "two points", "Size and a covariate", 400)[0]
        yield eb.AutoCountShrinker(family), X
    X, _, correlation = vectors.simulate(0, "three clusters", "correlated noise", 400, 2)
    X[:, 0] += 9 * X[:, 2]  # so that it stores curves
    yield eb.VectorShrinker(correlation.tolist()), X
    row = np.arange(150)
    table = {"x": sample(150)[0][:, 0] + row % 50, "s": np.ones(150), "z": np.cos(row)}
    table |= {"few": (row % 3).astype(str), "many": (row % 50).astype(str)}
    yield eb.TableShrinker(estimate="x", se="s", covariates=["z", "few", "many"]), table
    yield eb.TableShrinker(values="x", by="many"), table
    counts = simulate("binomial", 60, 0)[0]
    yield ArcsineRate(), counts
    yield ProportionDifference(), counts.reshape(-1, 4)


def layout(data):
    """The names in a pickle, which change when a class or a field does."""
    return {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", eb.exceptions.NoiseModelWarning)
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    known = set().union(*(layout(path.read_bytes()) for path in folder.iterdir()))
    for model, X in cases():
        fitted = fit(model, X)
        record = {"model": fitted, "X": first_rows(X), "outputs": outputs(fitted, first_rows(X))}
        record["attributes"] = sorted(vars(fitted))
        # With protocol 5, NumPy 2 names a module that NumPy 1 lacks.
        data = pickle.dumps(record, protocol=4)
        name = "-".join(re.findall(r"\w+", label(model)))
        earlier = len([*folder.glob(f"{name}.*pickle")])
        if not earlier or layout(data) - known:
            (folder / f"{name}{f'.{earlier + 1}' if earlier else ''}.pickle").write_bytes(data)
            known |= layout(data)
