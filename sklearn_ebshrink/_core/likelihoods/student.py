"""Student's t noise, for standard errors that have degrees of freedom."""

from __future__ import annotations

from functools import cache
from typing import cast

import numpy as np
from scipy import stats

from ..data.rows import Rows
from ..utils.arrays import Array
from .base import Likelihood

# The trapezoid rule in log precision. With this many nodes, it has the t density to about 2% at 4
# degrees of freedom and to 0.3% from 8 on, out to tail probabilities of 1e-4.
_N_NODES = 8
# The nodes span these quantiles of the precision. Low precisions make the tails.
_LEVELS = (1e-6, 0.998)
# The spans are tabulated between these degrees of freedom. Beyond them little changes.
_LOG_DF = np.linspace(0, np.log(1e6), 200)


class Student(Likelihood):
    """A normal whose precision is chi-squared on the row's `df`, over that `df`."""

    _n_normals = _N_NODES

    def normals(self, rows: Rows) -> tuple[Array, Array]:
        df = cast(Array, rows.df)
        # One degree of freedom for all rows is usual, and needs the nodes only once.
        log_df = np.log(df[:1] if (df == df[:1]).all() else df).clip(_LOG_DF[0], _LOG_DF[-1])
        low, high = (np.interp(log_df, _LOG_DF, end) for end in _log_precision_ends())
        log_precision = np.linspace(low, high, _N_NODES)
        weights = np.exp(np.exp(log_df) / 2 * (log_precision - np.expm1(log_precision)))
        return weights / weights.sum(axis=0), np.exp(-log_precision / 2)


@cache
def _log_precision_ends() -> Array:
    df = np.exp(_LOG_DF)
    return np.log([stats.chi2.ppf(level, df) / df for level in _LEVELS])
