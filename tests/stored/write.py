"""Store a small fitted model of each kind whose state is new: ``python -m tests.stored.write``.

Existing files are never replaced. They stand for what users have stored.
"""

import datetime
import pickle
import pickletools
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy import special, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import sklearn_ebshrink as eb
from benchmarks import auto_counts, minorities, vectors
from benchmarks.counts import simulate
from sklearn_ebshrink._stored import FORMAT_VERSION
from sklearn_ebshrink.preprocessing import ArcsineRate, ProportionDifference

from ..helpers import SHRINKERS, label, sample
from .users import Keeper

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


def all_outputs(model, X):
    """Also those that take arguments, or are no arrays of numbers."""
    if isinstance(model, eb.ShrinkageEncoder):
        return {"transform": model.transform(X), "summary": model.summary()}
    result = outputs(model, X)
    if hasattr(model, "predict_interval"):
        result["mean and std"] = np.array(model.predict(X, return_std=True))
        result["half interval"] = model.predict_interval(X, 0.5)
        result["above a half"] = model.predict_exceedance(X, 0.5)
        result["draws"] = model.sample_posterior(X, 3, 1)
    if isinstance(model, eb.TableShrinker):
        result |= {"transform": model.transform(X), "summary": model.summary()}
    return result


def kept_rows(model, X):
    """A few, or all of a table of related rows, which the model knows only as a whole."""
    if hasattr(model, "variances_"):
        return X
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


def named_cases():
    """States that only some tables lead to."""
    random = np.random.default_rng(0)
    sigma, z = random.uniform(0.5, 1.5, 400), random.normal(size=400)
    x = random.normal((z > 0) * random.normal(3, 1, 400), sigma)
    zeros = np.column_stack([x, sigma, z])
    zeros[:4, :2] = [[0, np.inf], [2, 0], [np.nan, 1], [60, 1]]
    yield "zeros by covariate", eb.AutoShrinker(), zeros
    yield "zeros by covariate, linear", eb.FayHerriot(), zeros
    yield "zeros and a mode", eb.SpikeSlab(mode="estimate"), zeros[:, :2]
    yield "zeros and a regressor", eb.RegressorShrinker(LinearRegression()), zeros
    yield "a leaking covariate", eb.AutoShrinker(), np.column_stack([x, sigma, x / sigma])
    yield "given candidates", eb.AutoShrinker([eb.FayHerriot(), eb.NPMLE(0.0)]), zeros
    yield "no posterior", eb.AutoShrinker([eb.FayHerriot(), eb.JamesStein()]), zeros
    yield "a subclass", Keeper(), zeros[:30, :2]
    coded = np.column_stack([x, sigma, np.where(np.arange(400) % 7, z, 9999)])
    coded[3::40, :2] = 0, 1e6
    yield "codes", eb.NPMLE(0.2), coded
    yield (
        "a large table",
        eb.AutoShrinker(),
        eb.datasets.make_nest(210_000, prior="sparse", random_state=0).X,
    )
    metrics = np.column_stack([x, x[::-1] * (z > 0) + random.normal(0, sigma), sigma, sigma])
    metrics[0, 0], metrics[1, 3] = np.nan, 0
    yield "two metrics", eb.VectorShrinker(), metrics
    known = {"weights": [0.5, 0.5], "means": [[0, 0], [3, 1]]}
    yield "a known prior", eb.VectorShrinker(prior=known), metrics
    trials = random.integers(5, 60, 400)
    table = {"x": x, "y": metrics[:, 1], "s": sigma, "n": trials, "g": np.arange(400) % 40}
    table |= {"k": random.binomial(trials, random.beta(2 + (z > 0), 9)), "z": z.copy()}
    table |= {"won": 1.0 * (x + table["g"] / 10 > 3), "rate": table["k"] / trials}
    table["error"], table["z"][2] = np.sqrt(table["rate"] * (1 - table["rate"]) / trials), np.nan
    table |= {"p": 2 * stats.norm.sf(abs(x) / sigma).round(2), "ratio": np.exp(x)}
    table |= {"hidden": np.where(table["k"] > 2, table["k"], np.nan), "hit": 3 * sigma + abs(x)}
    table |= {"shop": np.where(z > 0, "a", "b"), "east": z, "day": np.arange(400)}
    yield "bounds", eb.TruncatedShrinker(bounds=(0, 9)), zeros[4:]
    yield "a control", eb.SharedControlShrinker(), np.column_stack([x, sigma, table["g"]])
    for name, roles in {
        "ratios": {"estimate": "ratio", "p_value": "p", "scale": "log", "bounds": (1, None)},
        "selected rows": {"estimate": "hit", "se": "s", "selected": 0.05, "df": 19.0},
        "a control": {"estimate": "x", "margin": "s", "control": "g", "control_se": 0.1},
        "hidden counts": {"successes": "hidden", "trials": "n", "suppressed": (0, 2)},
        "groups": {"estimate": "x", "se": "s", "groups": "shop"},
        "series of counts": {"successes": "k", "trials": "n", "series": "shop", "time": "day"},
        "places": {"estimate": "x", "se": "s", "n": "n", "location": ["east", "y"], "id": "day"},
        "adjusted rows": {"values": "x", "by": "g", "adjust": ["east", "shop"]},
        "summed counts": {"events": "k", "exposure": "n", "by": "g"},
        "weights": {"values": "rate", "by": "g", "weights": "s", "bounds": (0, 1)},
        "a missing covariate": {"estimate": "x", "se": "s", "covariates": "z"},
        "degrees of freedom": {"estimate": "x", "se": "s", "df": 6.0},
        "rates": {"estimate": "rate", "se": "error", "n": "n"},
        "rates with no size": {"estimate": "rate", "se": "error"},
        "counts": {"successes": "k", "trials": "n", "covariates": "z"},
        "several estimates": {"estimate": ["x", "y"], "se": ["s", "s"]},
        "binary rows": {"values": "won", "by": "g"},
        "alike groups": {"values": "s", "by": "g"},
    }.items():
        yield f"table with {name}", eb.TableShrinker(**roles), table
    labels = np.array([*"abcdefg", None], dtype=object)[np.arange(80) % 8, np.newaxis]
    yield "labels", eb.ShrinkageEncoder().fit(labels, x[:80] + np.arange(80) % 8), labels
    yield from related_cases()


def related_cases():
    """Each likelihood with related rows, and columns of dates.

    The last rows have no data, so the outputs hold forecasts and new levels too.
    """
    random = np.random.default_rng(1)
    group, period = np.divmod(np.arange(126), 6)
    mu = np.cos(group // 3) + random.normal(0, 0.3, (21, 6)).cumsum(axis=1).ravel()
    sigma, size = random.uniform(0.3, 1, 126), random.integers(5, 60, 126)
    count = random.binomial(size, special.expit(mu - 1)).astype(float)
    table = {"x": random.normal(mu, sigma), "s": sigma, "n": size, "k": count, "rate": count / size}
    table["error"] = np.sqrt(table["rate"] * (1 - table["rate"]) / size)
    table |= {"hidden": np.where(count > 2, count, np.nan), "won": 1.0 * (table["x"] > 0)}
    table["p"] = np.maximum(2 * stats.norm.sf(abs(table["x"]) / sigma), 0.001).round(3)
    table |= {"mean": random.normal(mu, 2 / np.sqrt(size)), "sd": random.gamma(50, 0.04, 126)}
    for name in ("x", "k", "rate", "won", "mean"):
        table[name][-8:] = np.nan
    table |= {"g": group, "region": group // 3, "sham": np.arange(126) * 5 % 7, "z": np.cos(size)}
    table |= {"day": np.datetime64("2024-01-01") + period, "when": np.arange(126.0)}
    table["start"] = np.datetime64("2024-01-01") + group
    estimates, in_regions = {"estimate": "x", "se": "s"}, {"by": "g", "groups": "region"}
    for name, roles in {
        "dated series": estimates | {"series": "g", "time": "day"},
        "one series": estimates | {"time": "when"},
        "dates as groups": estimates | {"groups": "start", "covariates": ["day", "z"]},
        "unrelated groups": estimates | {"groups": "sham"},
        "groups and degrees of freedom": estimates | {"groups": "g", "df": 5.0},
        "groups and a kernel": estimates | {"groups": "g", "shrinker": eb.NEST(0.8, 0.5)},
        "groups of means": {"estimate": "mean", "sd": "sd", "n": "n", "groups": "g"},
        "groups of rates": {"estimate": "rate", "se": "error", "n": "n", "groups": "g"},
        "groups of events": {"events": "k", "exposure": "n", "groups": ["g", "region"]},
        "groups of hidden counts": {
            "successes": "hidden",
            "trials": "n",
            "suppressed": (0, 2),
            "groups": "g",
        },
        "groups of raw rows": {"values": "x"} | in_regions,
        "groups of binary rows": {"values": "won"} | in_regions,
        "adjusted binary rows": {"values": "won", "by": "g", "adjust": "z"},
        "adjusted rows in groups": {"values": "x", "adjust": ["z", "day"]} | in_regions,
        "floored p-values": {"estimate": "x", "p_value": "p"},
    }.items():
        yield f"table with {name}", eb.TableShrinker(**roles), table


def frame_cases():
    """Fits to polars and pyarrow tables whose times format 3 took for numbers.

    Each table is made anew by the tests, as a stored one would depend on its library's version.
    """
    level = np.arange(120) % 4
    y = np.random.default_rng(0).normal(level)
    instants = np.datetime64("2024-01-01", "ns") + level.astype("m8[D]")
    months = pd.Series(pd.period_range("2020-01", periods=4, freq="M")[level])
    categories = pa.DictionaryArray.from_arrays(
        pa.array(level, mask=level == 2), pa.array(months[:4])
    )
    tables = {
        "polars nanoseconds and text": pl.DataFrame({"t": instants, "s": list("uv") * 60}),
        "Arrow nanoseconds and text": pa.table({"t": instants, "s": list("uv") * 60}),
        "polars times of day and integers": pl.DataFrame(
            {"t": [datetime.time(hour) for hour in level], "k": level % 2}
        ),
        "polars durations and integers": pl.DataFrame(
            {"t": [datetime.timedelta(int(n)) if n else None for n in level], "k": level % 2}
        ),
        "Arrow durations and integers": pa.table({"t": level.astype("m8[s]"), "k": level % 2}),
        "Arrow categories of periods": pa.table({"t": categories}),
    }
    for name, X in tables.items():
        yield f"encoder of {name}".lower(), eb.ShrinkageEncoder(), X, y
    unit = np.arange(120) // 5
    table = {
        "x": y,
        "s": np.ones(120),
        "t": categories,
        "m": pa.array(months),
        "u": unit,
        "v": y + unit,
    }
    for name, roles in {
        "time": {"estimate": "x", "se": "s", "time": "t"},
        "a covariate": {"estimate": "x", "se": "s", "covariates": "m"},
        "an adjuster": {"values": "v", "by": "u", "adjust": "m"},
    }.items():
        yield (
            f"table with arrow periods as {name}",
            eb.TableShrinker(**roles),
            pa.table(table),
            None,
        )


def frame_output(model, X):
    return model.predict(X) if isinstance(model, eb.TableShrinker) else model.transform(X)


def frame_path(folder, name):
    return folder / "frames" / f"{name.replace(' ', '-')}.pickle"


def write_frame_cases(folder):
    for name, model, X, y in frame_cases():
        if not (path := frame_path(folder, name)).exists():
            path.parent.mkdir(exist_ok=True)
            record = {"model": model.fit(X, y), "output": frame_output(model, X)}
            path.write_bytes(pickle.dumps(record, protocol=4))


def write_named_cases(folder):
    for name, model, X in named_cases():
        path = folder / f"{'-'.join(re.findall(r'[a-z]+', name))}.pickle"
        if not path.exists():
            fitted = model if hasattr(model, "n_features_in_") else model.fit(X)
            record = {
                "model": fitted,
                "X": kept_rows(fitted, X),
                "attributes": sorted(vars(fitted)),
            }
            record["all outputs"] = all_outputs(fitted, record["X"])
            path.write_bytes(pickle.dumps(record, protocol=4))


def layout(data):
    """The names in a pickle, which change when a class or a field does."""
    return {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}


def main():
    warnings.simplefilter("ignore", UserWarning)
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    write_named_cases(folder)
    write_frame_cases(folder)
    known = set().union(*(layout(path.read_bytes()) for path in folder.glob("*.pickle")))
    for model, X in cases():
        fitted = fit(model, X)
        rows = kept_rows(fitted, X)
        record = {"model": fitted, "X": rows, "outputs": outputs(fitted, rows)}
        record["attributes"] = sorted(vars(fitted))
        # With protocol 5, NumPy 2 names a module that NumPy 1 lacks.
        data = pickle.dumps(record, protocol=4)
        name = "-".join(re.findall(r"\w+", label(model)))
        earlier = len([*folder.glob(f"{name}.*pickle")])
        if not earlier or layout(data) - known:
            (folder / f"{name}{f'.{earlier + 1}' if earlier else ''}.pickle").write_bytes(data)
            known |= layout(data)


if __name__ == "__main__":
    main()
