"""Each kind of table with each role, on tables that depart from the model in ordinary ways.

A cell passes if naming the role costs at most 3% in squared error, and 90% intervals cover 85% of
all true values and 80% in each named part. A shortfall counts if it exceeds two standard errors.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

import sklearn_ebshrink as eb

from .common import print_table, repeat
from .departure_tables import DEPARTURES, KINDS, LAYOUTS, is_built, make

LARGEST_ERROR_RATIO = 1.03
LEAST_COVERAGE = {"All": 0.85, "Largest fifth": 0.8, "Noisiest fifth": 0.8, "No data": 0.8}


def one_run(seed: int, kind: str, role: str, departure: str) -> list[float]:
    """Return the squared error with the role and without it, and the coverage in each part."""
    seen, roles, is_blank = make(seed, kind, role, departure)
    related, plain = (eb.shrink(seen.table, **seen.form, **each) for each in (roles, {}))
    errors = [((each.shrunk - seen.truth) ** 2)[~is_blank].mean() for each in (related, plain)]
    is_covered = ((related.low <= seen.truth) & (seen.truth <= related.high)).to_numpy()
    fifths = [~is_blank & (each >= np.quantile(each, 0.8)) for each in (seen.largeness, seen.noise)]
    return [*errors, *(is_covered[part].mean() for part in (~is_blank, *fifths, is_blank))]


@dataclass(frozen=True)
class Cell:
    """A line of `one_run` for each seed."""

    setting: tuple[str, str, str]
    runs: np.ndarray

    @property
    def error_ratios(self) -> np.ndarray:
        """Each run counts alike, or the one with the largest scale would decide."""
        return self.runs[:, 0] / self.runs[:, 1]

    def shortfalls(self) -> list[str]:
        """Return the names of the figures that fail."""
        margins = np.column_stack(
            [LARGEST_ERROR_RATIO - self.error_ratios, self.runs[:, 2:] - [*LEAST_COVERAGE.values()]]
        )
        errors = margins.std(axis=0, ddof=1) / np.sqrt(len(margins))
        is_short = margins.mean(axis=0) + 2 * errors < 0
        return [
            name for name, short in zip(["Error", *LEAST_COVERAGE], is_short, strict=True) if short
        ]

    def line(self) -> list[str]:
        coverages = (f"{share:.0%}" for share in self.runs[:, 2:].mean(axis=0))
        return [*self.setting, f"{self.error_ratios.mean():.3f}", *coverages]


def cells(n_runs: int, kinds: list[str], roles: list[str], departures: list[str]) -> Iterator[Cell]:
    for setting in product(kinds, roles, departures):
        if is_built(*setting):
            yield Cell(setting, repeat(one_run, n_runs, *setting))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=6, help="tables for each cell")
    for name, options in (("kinds", KINDS), ("roles", LAYOUTS), ("departures", DEPARTURES)):
        parser.add_argument(f"--{name}", nargs="+", choices=list(options), default=list(options))
    chosen, done = parser.parse_args(), []

    def lines() -> Iterator[list[str]]:
        for cell in cells(chosen.runs, chosen.kinds, chosen.roles, chosen.departures):
            done.append(cell)
            yield cell.line()

    header = ["Kind", "Role", "Departure", "Error", *LEAST_COVERAGE]
    print_table("Error over that without the role, and coverage", header, lines())
    failed = ([*cell.line(), ", ".join(short)] for cell in done if (short := cell.shortfalls()))
    print_table("The cells that fail", [*header, "What falls short"], failed)
