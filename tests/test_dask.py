"""The two ways to use a Dask cluster, on a local one."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_ebshrink as eb

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    # The scheduler always serves HTTP, and another test process may hold its usual port.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": None,
    }
    options["scheduler_kwargs"] = {"dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("make", [eb.NEST, eb.AutoShrinker])
def test_the_search_runs_on_the_cluster(client, make):
    X = eb.datasets.make_nest(2000, random_state=0).X
    with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        model = make(n_jobs=-1).fit(X)
    assert stream.data
    assert_allclose(model.predict(X), make().fit(X).predict(X))


def test_fit_on_a_sample_and_apply_to_partitioned_parquet(client, tmp_path):
    X, mu, oracle = eb.datasets.make_nest(40_000, prior="two_point", random_state=0)
    frame = pd.DataFrame(X, columns=["effect", "se"])
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path / "estimates")

    table, columns = dd.read_parquet(tmp_path / "estimates"), ["effect", "se"]
    model = eb.AutoShrinker().fit(table[columns].sample(frac=0.1, random_state=0).compute())
    result = table.map_partitions(
        lambda part: part.assign(shrunk=model.predict(part[columns]) if len(part) else 0.0),
        meta={**table.dtypes, "shrunk": float},
    )
    result.to_parquet(tmp_path / "shrunk")

    shrunk = pd.read_parquet(tmp_path / "shrunk").sort_index().shrunk
    assert_allclose(shrunk, model.predict(frame))
    assert np.mean((shrunk - mu) ** 2) < 1.01 * np.mean((oracle - mu) ** 2)
