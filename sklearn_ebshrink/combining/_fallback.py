"""A rule of their own for the few rows whose covariates give them a far wider prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.base.rule import RescaledRule
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_sample
from .._core.regression.location_scale import Spread, curve_inputs
from .._core.regression.splines import Curve
from .._core.utils.arrays import Array
from .._stored import Stored
from ..priors import CLOSE

# The spread of this share of the rows counts as ordinary. More rows would sway the weights.
_ORDINARY_SHARE = 0.9
# The fallback begins to count at the first multiple of that variance, and is alone from the second.
_VARIANCE_RATIOS = (1.3, 2.0)


@dataclass(frozen=True, eq=False)
class SpreadFallback(Stored):
    """Weights that suit most rows may favour a sharp prior, which would harm such a category."""

    rule: RescaledRule
    curves: tuple[Curve, ...]  # of the log variance, in the covariates
    ordinary: float

    @staticmethod
    def of(normal: CLOSE, rows: Rows) -> SpreadFallback | None:
        """`normal` has a normal prior and curves, and was fitted on `rows`."""
        spread = normal._fitted_location_scale.scale
        curves = (
            tuple(c for c in spread.curves if c.column > 0) if isinstance(spread, Spread) else ()
        )
        if not curves:
            return None
        ordinary = np.quantile(_log_variance(curves, spaced_sample(rows)), _ORDINARY_SHARE)
        return SpreadFallback(normal.rule_, curves, float(ordinary))

    def share(self, rows: Rows) -> Array:
        excess = _log_variance(self.curves, rows) - self.ordinary
        return np.interp(excess, np.log(_VARIANCE_RATIOS), [0, 1])


def _log_variance(curves: tuple[Curve, ...], rows: Rows) -> Array:
    inputs = curve_inputs(rows)
    return np.sum([curve(inputs) for curve in curves], axis=0)
