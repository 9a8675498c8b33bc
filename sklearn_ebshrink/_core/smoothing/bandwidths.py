"""The automatic choices: which algorithm, and which bandwidths to try."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.rows import Rows
from ..data.sampling import EQUAL_SIGMAS, spaced_sample
from ..data.ties import Lattice
from ..utils.arrays import Array
from ..utils.parameters import candidates, check_option

# Sums over all pairs take minutes at the first size, and are no slower than binning at the second.
MAX_EXACT_ROWS = 100_000
_AUTO_EXACT_ROWS = 300
# The risk is flat enough near its minimum for candidates in these ratios.
_BANDWIDTH_RATIO, _N_PLANE_BANDWIDTHS = 1.25, 6
_SIGMA_BANDWIDTH_RATIO, _N_SIGMA_BANDWIDTHS = 1.8, 5
# Tied values that lie more sigmas apart than this are real clusters, not rounding.
_WIDEST_LATTICE = 4
# The widest sigma bandwidth, as a multiple of the spread of sigma and of the smallest sigmas.
_WIDEST_OVER_SPREAD, _WIDEST_OVER_SMALLEST = 1.6, 8
# Below this share of the spread of sigma, a narrower kernel only has fewer rows to average.
_NARROWEST_OVER_SPREAD = 0.01
# The kernel in log sigma undoes its own blur, so it can be wider in `x`.
_WIDEST_LOG_BANDWIDTH, _N_LOG_BANDWIDTHS = 3.0, 7
_LOG_SIGMA_BANDWIDTHS = (0.1, 0.2, 0.4, 0.8)
# The linear kernel leaves most rows alone if sigma spreads over this many of its widths.
_MAX_SIGMA_WIDTHS = 10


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
        "bandwidth": candidates(
            "bandwidth", bandwidth, lambda: bandwidth_grid(rows, _N_PLANE_BANDWIDTHS), above=0
        ),
        "sigma_bandwidth": candidates(
            "sigma_bandwidth", sigma_bandwidth, lambda: unit * _sigma_bandwidth_grid(rows), above=0
        ),
    }


def log_choices(bandwidth: Any, sigma_bandwidth: Any, rows: Rows) -> dict[str, Any]:
    """The same for the kernel in log sigma."""

    def bandwidths() -> Array:
        least = bandwidth_grid(rows, 1)[0]
        return np.geomspace(least, _WIDEST_LOG_BANDWIDTH, _N_LOG_BANDWIDTHS)

    return {
        "bandwidth": candidates("bandwidth", bandwidth, bandwidths, above=0),
        "sigma_bandwidth": candidates(
            "sigma_bandwidth", sigma_bandwidth, lambda: _LOG_SIGMA_BANDWIDTHS, above=0
        ),
    }


def suits_linear_kernel(rows: Rows) -> bool:
    """Whether one width in sigma can serve both the precise and the noisy rows."""
    smallest, spread = _smallest_and_spread(rows)
    return spread < _MAX_SIGMA_WIDTHS * _WIDEST_OVER_SMALLEST * smallest


def bandwidth_grid(rows: Rows, n_candidates: int) -> Array:
    """Multiples of sigma, upward from the least one at which SURE can be trusted.

    That is ``1 / sqrt(log n)``, or half the step of the lattice that `x` lies on if larger.
    """
    sigma = spaced_sample(rows).sigma
    lattice_floor = min(np.median(Lattice.of(rows).step(sigma) / sigma), _WIDEST_LATTICE) / 2
    least = max(1 / np.sqrt(np.log(len(rows))), lattice_floor)
    return least * _BANDWIDTH_RATIO ** np.arange(n_candidates)


def _sigma_bandwidth_grid(rows: Rows) -> Array:
    """Fractions of the spread of sigma.

    A row that borrows the narrow kernels of far more precise rows gets a wild shift, so the
    grid stops at a few times the smallest sigmas.
    """
    smallest, spread = _smallest_and_spread(rows)
    if spread < EQUAL_SIGMAS * smallest:
        return np.array([smallest])
    widest = min(_WIDEST_OVER_SPREAD * spread, _WIDEST_OVER_SMALLEST * smallest)
    grid = widest / _SIGMA_BANDWIDTH_RATIO ** np.arange(_N_SIGMA_BANDWIDTHS)[::-1]
    return grid[grid >= min(_NARROWEST_OVER_SPREAD * spread, widest)]


def _smallest_and_spread(rows: Rows) -> tuple[float, float]:
    sigma = spaced_sample(rows).sigma
    # The most precise rows, and the ends of the middle 90%.
    smallest, low, high = np.quantile(sigma, [0.02, 0.05, 0.95])
    return smallest, (high - low) / 3 or sigma.std()  # 90% lie within about 3 standard deviations
