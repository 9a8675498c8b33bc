"""True values that lie between two bounds.

The prior is a mixture of normals whose mass beyond a bound lies at that bound. So it can pile up
at a bound or fade out before it, and where the bounds are far away it is the usual prior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import log_ndtr

from ..data.rows import Rows
from ..mixtures.prior import LOG_ROOT_TWO_PI, normalize_logs
from ..mixtures.row_mixtures import EXACT_SHARE, RowMixtures
from ..mixtures.truncated import Truncation
from ..utils.arrays import Array
from .prior import Residuals, Restricted, Terms

# In standard units. It stands for a bound that is absent, and its square does not overflow.
_FAR = 1e60
# Keeps the formulas finite for an atom, as a share of the noise's variance.
_LEAST_SPREAD = 1e-12


@dataclass(frozen=True)
class Bounded(Restricted):
    """The bounds are in standard units, and count from the user's zero."""

    low: float
    high: float
    detail: float  # a peak this narrow at a bound cannot be told from values exactly at it

    def restrict(self, plain: Residuals, rows: Rows) -> Residuals:
        ends = np.clip([[self.low], [self.high]], -_FAR, _FAR)
        unit = cast(Array, rows.unit)
        ends, peak = (
            plain.zero + ends * unit,
            1 / np.hypot(1 / (self.detail * unit), 1 / rows.sigma),
        )
        censored = Censored(**vars(plain), ends=ends, peak=peak)
        return replace(censored, event=Inside(**vars(plain), ends=ends))


@dataclass(frozen=True, eq=False, kw_only=True)
class Inside(Residuals):
    """The event that a true value lies strictly between the `ends`."""

    ends: Array

    def under(self, means: Array, spreads: Array) -> Terms:
        sd = np.sqrt(spreads + _LEAST_SPREAD * np.minimum(self.variances, 1))
        cut = Truncation.of(*((end - means) / sd for end in self.ends))
        mean, variance = cut.moments()
        return cut.log_mass.copy(), -mean / sd, (1 - variance) / sd**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Censored(Residuals):
    """Its posterior is to be read as `TruncatedMixtures`."""

    ends: Array
    peak: Array  # the width of one at a bound, in each row's posterior

    def under(self, means: Array, spreads: Array) -> Terms:
        logs, shares, cut, edges = self._parts(means, spreads)
        # Moving a normal changes the likelihood only through its mass between the bounds.
        mean, variance = cut.moments()
        precisions = 1 / (spreads + self.variances)
        sd = np.sqrt(spreads * self.variances * precisions)
        slope = (self.x - means) * precisions - sd * mean / self.variances
        curvature = slope**2 + (sd**2 * variance / self.variances - 1) / self.variances
        scores = -shares[1] * slope
        at_low, at_high = (
            np.exp(edge - logs) * (self.x - end) / self.variances
            for edge, end in zip(edges, self.ends, strict=True)
        )
        return logs, scores, scores**2 - shares[1] * curvature - at_low + at_high

    def posterior(self, shares: Array, means: Array, spreads: Array, errors: Array) -> RowMixtures:
        below, inside, above = shares * self._parts(means, spreads + errors)[1]
        weights = np.array([below.sum(axis=(0, 1)), above.sum(axis=(0, 1))])
        # Well beyond the bounds, so that no change of units can round them to the inside.
        places = self.ends + np.array([[-1], [1]]) * (1 + np.abs(self.ends))
        parts = [
            RowMixtures(weights, places, 0 * places),
            RowMixtures(weights, self.ends, self.peak + 0 * places),
            super().posterior(inside, means, spreads, errors),
        ]
        return RowMixtures.blend(parts, [EXACT_SHARE, 1 - EXACT_SHARE, 1.0])

    def _parts(self, means: Array, spreads: Array) -> tuple[Array, Array, Truncation, Array]:
        """The log-likelihood, and its shares from the lower bound, the inside and the upper bound.

        Also the posterior's truncation, and the log of prior times likelihood at each end.
        """
        spreads = spreads + _LEAST_SPREAD * np.minimum(self.variances, 1)
        logs, _, precisions = super().under(means, spreads)
        center = means + spreads * precisions * (self.x - means)
        sd = np.sqrt(spreads * self.variances * precisions)
        cut = Truncation.of(*((end - center) / sd for end in self.ends))
        ends = self.ends[:, np.newaxis, np.newaxis]
        at_ends, z = super().under(ends, np.zeros(1))[0], (ends - means) / np.sqrt(spreads)
        parts = [at_ends[0] + log_ndtr(z[0]), logs + cut.log_mass, at_ends[1] + log_ndtr(-z[1])]
        shares, total = normalize_logs(np.array(parts))
        return total, shares, cut, at_ends - z**2 / 2 - np.log(spreads) / 2 - LOG_ROOT_TWO_PI
