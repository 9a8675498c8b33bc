"""Student's t noise, as a mixture of normals whose variances are multiples of ``sigma**2``.

Rows without degrees of freedom have a single node, so one piece of code serves both.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats

from ..utils.arrays import Array
from .prior import log_likelihoods, normalize_logs

# The trapezoid rule in log precision. With this many nodes, it has the t density to about 2% at 4
# degrees of freedom and to 0.3% from 8 on, out to tail probabilities of 1e-4.
_N_NODES = 8
# The nodes span these quantiles of the precision. Low precisions make the tails.
_LEVELS = (1e-6, 0.998)
# The spans are tabulated between these degrees of freedom. Beyond them little changes.
_LOG_DF = np.linspace(0, np.log(1e6), 200)


@dataclass(frozen=True, eq=False)
class NoiseNode:
    """One possible value of each row's true sigma. The prior is `stretch` times its usual size."""

    log_weight: Array | float
    sigma: Array
    stretch: Array | float


def noise_nodes(sigma: Array, df: Array | None, on_true_sigma: bool = False) -> list[NoiseNode]:
    if df is None:
        return [NoiseNode(0.0, sigma, 1.0)]
    # One degree of freedom for all rows is usual, and needs the nodes only once.
    log_df = np.log(df[:1] if (df == df[:1]).all() else df).clip(_LOG_DF[0], _LOG_DF[-1])
    low, high = (np.interp(log_df, _LOG_DF, end) for end in _log_precision_ends())
    log_precision = np.linspace(low, high, _N_NODES)
    logs = np.exp(log_df) / 2 * (log_precision - np.expm1(log_precision))
    logs -= np.log(np.exp(logs).sum(axis=0))
    return [
        NoiseNode(log_weight, ratio * sigma, ratio if on_true_sigma else 1.0)
        for log_weight, ratio in zip(logs, np.exp(-log_precision / 2), strict=True)
    ]


def n_noise_nodes(is_student: bool) -> int:
    return _N_NODES if is_student else 1


def mixed_log_likelihoods(means: Array, scales: Array, x: Array, nodes: list[NoiseNode]) -> Array:
    """:func:`log_likelihoods`, averaged over the true sigma."""
    if len(nodes) == 1:
        return log_likelihoods(means, scales, x, nodes[0].sigma)
    logs = np.empty((len(nodes), len(means), len(x)))
    for part, node in zip(logs, nodes, strict=True):
        part[:] = log_likelihoods(means, scales, x / node.stretch, node.sigma / node.stretch)
        part += node.log_weight - np.log(node.stretch)
    return normalize_logs(logs)[1]


@cache
def _log_precision_ends() -> Array:
    df = np.exp(_LOG_DF)
    return np.log([stats.chi2.ppf(level, df) / df for level in _LEVELS])
