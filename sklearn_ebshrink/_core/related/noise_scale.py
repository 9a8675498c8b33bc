"""What its relatives say of a row's noise, where that is estimated from a few values.

A big shop's sales vary more than a small one's, in every month. So the logs of the sample variances
get the same mixed model as the estimates do. A row's scale comes from the other rows alone, and
cannot share the error of its own estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import polygamma
from scipy.stats import norm

from ..._stored import Stored
from ..noise.variance_prior import log_variance_bias
from ..utils.arrays import Array
from .fit import MixedFit
from .formula import Formula, RelatedRoles
from .observations import Estimates
from .positions import Positions
from .stacking import stacking_share

# Fewer variances cannot show a pattern.
_LEAST_ROWS = 8
# A variance under this share of the usual one is that of equal values, but for rounding.
_ROUNDING = 1e-14
# With this many degrees of freedom, a variance was given as known.
_KNOWN_DF = 1e6


class SampleVariances(NamedTuple):
    """They may be given as multiples of any known scale."""

    values: Array
    df: Array


@dataclass(frozen=True, eq=False)
class NoiseScale(Stored):
    mixed: MixedFit
    share: float  # of the fitted pattern that is used, by how well it predicts
    # The range of the fitted log variances. Their trends do not go on beyond it, since a row's
    # posterior takes its scale as known.
    limits: tuple[float, float]

    @classmethod
    def of(
        cls, roles: RelatedRoles, at: Positions, variances: SampleVariances
    ) -> tuple[Self, Array] | None:
        """Return the fit and these rows' scales, or None if they show no pattern."""
        values, df = variances
        tells = (df >= 1) & (df < _KNOWN_DF) & (values > 0)
        if np.count_nonzero(tells) < _LEAST_ROWS:
            return None
        tells &= values > _ROUNDING * np.median(values[tells])
        at, half_df = _bare(at), df[tells] / 2
        logs, noise = np.log(values[tells]) - log_variance_bias(2 * half_df), polygamma(1, half_df)
        formula, placed = Formula.of(roles, at[tells])
        if not formula.relations:
            return None
        mixed, centers = MixedFit.of(formula, placed, Estimates(logs, np.sqrt(noise)), 0.0)
        with_relations = norm.logpdf(
            logs, centers.mean, np.sqrt(noise + centers.variance + mixed.own_variance)
        )
        without = norm.logpdf(logs, logs.mean(), np.sqrt(noise + max(logs.var() - noise.mean(), 0)))
        share = stacking_share(with_relations - without - mixed.optimism)
        scale = cls(mixed, share, (float(centers.mean.min()), float(centers.mean.max())))
        if not scale.share:
            return None
        scales = np.empty(len(at))
        scales[tells] = scale._of_logs(centers.mean)
        if not tells.all():
            scales[~tells] = scale(at[~tells])
        return scale, scales

    def __call__(self, at: Positions) -> Array:
        """Return the factor of each new row's standard error."""
        return self._of_logs(self.mixed.centers(_bare(at)).mean)

    def _of_logs(self, log_variances: Array) -> Array:
        return np.exp(self.share * (log_variances.clip(*self.limits) - self.mixed.origin) / 2)


def _bare(at: Positions) -> Positions:
    """Return the positions without covariates, whose trend the plain fit has."""
    return replace(at, covariates=at.covariates[:, :0])
