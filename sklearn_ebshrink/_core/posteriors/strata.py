"""Parts of a table in which nearly all means are zero.

With one share of zeros for all rows, a category without effects would take the sign that chance
gave its coefficient. So rows are grouped by their fitted location, and each group may be null.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc, expit, logit

from ..._stored import Stored
from ..utils.arrays import Array

# Each stratum has about this many rows, and there are at most this many.
_ROWS_PER_STRATUM, _MAX_STRATA = 150, 8
# Zero is credited with extra rows, as in ashr, but with no more than this share of a stratum.
_EXTRA_ROWS, _MAX_EXTRA_SHARE = 9, 0.1
# The shares that are tried. One is used if it raises the log-likelihood by this much.
_SHARES, _LEAST_GAIN = np.linspace(0.01, 0.99, 50), 4.0
# Beside effects as large as the noise, a stratum without any is taken for zeros from this share on.
# In a table of weak effects it would only be the weakest.
_LARGE_SHARE = 0.7
# If pure noise explains the whole table at this level, each row is zero with this probability: too
# much for a discovery, and little enough to leave other probabilities near where they were.
_NOISE_LEVEL, _SHARE_IN_NOISE = 1e-3, 0.1


@dataclass(frozen=True, eq=False)
class NullStrata(Stored):
    edges: Array
    shares: Array

    @staticmethod
    def of(
        location: Array, log_odds: Array, n_parameters: int, *, has_large_effects: bool
    ) -> NullStrata | None:
        """`log_odds` is each row's log-likelihood of zero over that of the fitted models."""
        if chdtrc(n_parameters, max(-2 * log_odds.sum(), 0)) > _NOISE_LEVEL:
            return NullStrata(np.empty(0), np.array([_SHARE_IN_NOISE]))
        edges = _edges(np.sort(location))
        stratum = edges.searchsorted(location)
        shares = np.array(
            [_null_share(log_odds[stratum == i], has_large_effects) for i in range(len(edges) + 1)]
        )
        return NullStrata(edges, shares) if shares.any() else None

    def null_probability(self, location: Array, log_odds: Array) -> Array:
        share = self.shares[self.edges.searchsorted(location)]
        return np.where(share > 0, expit(log_odds + logit(np.maximum(share, _SHARES[0]))), 0)


def _edges(ordered: Array) -> Array:
    """About evenly spaced in rank, but each in the widest gap nearby, to keep categories apart."""
    n_strata = int(np.clip(len(ordered) // _ROWS_PER_STRATUM, 1, _MAX_STRATA))
    ends = (np.arange(n_strata) + 0.5) * len(ordered) // n_strata
    gaps = np.diff(ordered)
    cuts = [start + gaps[start:stop].argmax() for start, stop in pairwise(ends.astype(int))]
    return np.array([ordered[cut] + gaps[cut] / 2 for cut in cuts if gaps[cut] > 0])


def _null_share(log_odds: Array, has_large_effects: bool) -> float:
    gains = [np.logaddexp(np.log(share) + log_odds, np.log1p(-share)).sum() for share in _SHARES]
    extra = min(_EXTRA_ROWS, _MAX_EXTRA_SHARE * len(log_odds))
    best = float(_SHARES[np.argmax(gains + extra * np.log(_SHARES))])
    return best if max(gains) > _LEAST_GAIN or (has_large_effects and best >= _LARGE_SHARE) else 0.0
