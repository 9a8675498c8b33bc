"""The automatic choices: which algorithm, and which bandwidths to try."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.parameters import candidates, check_option
from .._core.rows import Array, Rows
from .._core.summaries import spaced_sample
from .._core.ties import Lattice

MAX_EXACT_ROWS = 100_000
_AUTO_EXACT_ROWS = 1000


def use_binning(algorithm: str, n_rows: int) -> bool:
    check_option("algorithm", algorithm, ("auto", "exact", "binned"))
    if algorithm == "exact" and n_rows > MAX_EXACT_ROWS:
        raise ValueError(
            f"algorithm='exact' takes quadratic time and is limited to {MAX_EXACT_ROWS:,} rows; "
            f"got {n_rows:,}. Use algorithm='binned'."
        )
    return algorithm == "binned" or (algorithm == "auto" and n_rows > _AUTO_EXACT_ROWS)


def plane_choices(bandwidth: Any, sigma_bandwidth: Any, rows: Rows, unit: float) -> dict[str, Any]:
    """The candidates for NEST's two bandwidths. `unit` is the user's sigma per standard one."""
    return {
        "bandwidth": candidates("bandwidth", bandwidth, lambda: bandwidth_grid(rows, 6), above=0),
        "sigma_bandwidth": candidates(
            "sigma_bandwidth", sigma_bandwidth, lambda: unit * _sigma_bandwidth_grid(rows), above=0
        ),
    }


def bandwidth_grid(rows: Rows, n_candidates: int) -> Array:
    """Multiples of sigma, upward from the least one at which SURE can be trusted.

    That is ``1 / sqrt(log n)``, or half the step of the lattice that `x` lies on if larger.
    """
    sigma = spaced_sample(rows, 10_000).sigma
    # Tied values that lie many sigma apart are real clusters, not rounding.
    lattice_floor = min(np.median(Lattice.of(rows).step(sigma) / sigma), 4) / 2
    return max(1 / np.sqrt(np.log(len(rows))), lattice_floor) * 1.25 ** np.arange(n_candidates)


def _sigma_bandwidth_grid(rows: Rows) -> Array:
    """Fractions of the spread of sigma.

    A row that borrows the narrow kernels of far more precise rows gets a wild shift, so the
    grid stops at a few times the smallest sigmas.
    """
    sigma = spaced_sample(rows, 10_000).sigma
    smallest, low, high = np.quantile(sigma, [0.02, 0.05, 0.95])
    spread = (high - low) / 3 or sigma.std()
    if spread < 1e-9 * smallest:
        return np.array([smallest])
    grid = min(1.6 * spread, 8 * smallest) / 1.8 ** np.arange(5)[::-1]
    # Far below the spread of sigma, a narrower kernel only has fewer rows to average.
    return grid[grid >= min(spread / 100, grid[-1])]
