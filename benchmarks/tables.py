"""`shrink` with a covariate of many levels, and on 100 million rows of Parquet through Dask."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_ebshrink as eb

from .common import mse, peak_megabytes, print_table

PARTITION_ROWS, WORKER_MEMORY = 10**6, "1.5GB"


def with_levels(n: int, n_levels: int, level_sd: float = 1.0, seed: int = 0) -> pd.DataFrame:
    """Levels of unequal sizes. `best` is the posterior mean given the levels' true effects."""
    random = np.random.default_rng(seed)
    level = (n_levels * random.random(n) ** 2).astype(int)
    center, se = random.normal(0, level_sd, n_levels)[level], random.uniform(0.5, 1.5, n)
    mu = random.normal(center, 0.3)
    x = random.normal(mu, se)
    best = center + 0.09 / (0.09 + se**2) * (x - center)
    return pd.DataFrame({"x": x, "se": se, "level": level.astype(str), "mu": mu, "best": best})


def level_lines() -> Iterator[list]:
    for n, n_levels, level_sd in [(20_000, 5000, 1), (20_000, 5000, 0), (10**6, 5000, 1)]:
        table, line = with_levels(n, n_levels, level_sd), [f"{n:,}", level_sd]
        for covariates in (None, "level"):
            start = time.perf_counter()
            result = eb.shrink(table, estimate="x", se="se", covariates=covariates)
            line.append(mse(result.shrunk, table.mu))
        covered = ((result.low <= table.mu) & (table.mu <= result.high)).mean()
        yield [
            *line,
            mse(table.best, table.mu),
            f"{covered:.0%}",
            f"{time.perf_counter() - start:.1f}",
        ]


def partition(index: int) -> pd.DataFrame:
    random = np.random.default_rng(index)
    mu, se = random.standard_t(3, PARTITION_ROWS), random.uniform(0.1, 2.5, PARTITION_ROWS)
    return pd.DataFrame({"x": random.normal(mu, se), "se": se, "mu": mu, "part": index})


def dask_lines(folder: Path) -> Iterator[list]:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    def error(table: pd.DataFrame) -> float:
        return ((table.shrunk - table.mu) ** 2).mean()

    (source := folder / "source").mkdir()
    for index in range(100):
        partition(index).to_parquet(source / f"part.{index:03}.parquet")
    table, start = pd.read_parquet(sorted(source.iterdir())[:10]), time.perf_counter()
    in_memory = error(eb.shrink(table, estimate="x", se="se"))
    yield ["pandas", "10,000,000", f"{time.perf_counter() - start:.0f}", "", f"{in_memory:.5f}"]
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": WORKER_MEMORY}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        start = time.perf_counter()
        eb.shrink(dd.read_parquet(source), estimate="x", se="se").to_parquet(folder / "result")
        seconds, peak = time.perf_counter() - start, max(client.run(peak_megabytes).values())
        first = pd.read_parquet(folder / "result", filters=[("part", "<", 10)])
    yield ["Dask", "100,000,000", f"{seconds:.0f}", f"{peak:.0f}", f"{error(first):.5f}"]


if __name__ == "__main__":
    header = ["Rows", "Spread of levels", "Without", "With", "Levels known", "Coverage", "Seconds"]
    print_table("5,000 levels", header, level_lines())
    with tempfile.TemporaryDirectory() as folder:
        header = ["Table", "Rows", "Seconds", "A worker's peak MB", "MSE"]
        print_table("Out of memory", header, dask_lines(Path(folder)))
