"""Standard errors that stand for "missing" or "exact", as in ``[0, 1e6]`` and ``[0, 1e-16]``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._stored import Stored
from ..utils.arrays import Array
from .rows import Rows

# A sigma this many times every smaller one and the whole range of `x` is not the noise of `x`.
# If its rows share one `x`, the lesser gap will do.
_BLANK_GAP, _CODED_BLANK_GAP = 30, 5
# Precise rows beyond this gap are a code, if at least this many of them all share one `x`.
_EXACT_GAP, _LEAST_EXACT_ROWS = 1000, 5
# Beyond this gap, a sigma is rounding error.
_ROUNDING_GAP = 1e10
# A new row that lies this many of its sigmas from the table tells something after all.
_TELLING_SIGMAS = 5
# Codes are told from the ordinary rows, so some must remain.
_LEAST_ORDINARY_ROWS = 3


@dataclass(frozen=True)
class Placeholders(Stored):
    """The sigmas that are read as zero and as infinite."""

    exact_up_to: float = 0.0
    blank_from: float = np.inf
    center: float = 0.0

    @staticmethod
    def of(x: Array, sigma: Array) -> Placeholders:
        if not (ordinary := np.isfinite(x) & (sigma > 0) & (sigma < np.inf)).all():
            x, sigma = x[ordinary], sigma[ordinary]
        if len(x) <= _LEAST_ORDINARY_ROWS or sigma.max() / _CODED_BLANK_GAP <= sigma.min():
            return Placeholders()
        ordered = np.sort(sigma)
        gaps = (np.flatnonzero(ordered[1:] / _CODED_BLANK_GAP > ordered[:-1]) + 1).tolist()
        n_left = next((n for n in gaps if _starts_blanks(x, sigma, ordered, n)), len(x))
        exact = [n for n in gaps if _ends_exact_rows(x, sigma, ordered[:n_left], n)]
        exact_up_to = float(ordered[exact[-1] - 1]) if exact else 0.0
        if n_left == len(x):
            return Placeholders(exact_up_to)
        return Placeholders(exact_up_to, float(ordered[n_left]), float(np.median(x)))

    def decode(self, rows: Rows) -> Rows:
        if self == Placeholders():
            return rows
        sigma = np.where(rows.sigma <= self.exact_up_to, 0.0, rows.sigma)
        tells = np.abs(rows.x - self.center) / _TELLING_SIGMAS > sigma
        sigma[(sigma >= self.blank_from) & ~tells] = np.inf
        return replace(rows, sigma=sigma)


def _starts_blanks(x: Array, sigma: Array, ordered: Array, n_below: int) -> bool:
    below, above = ordered[n_below - 1 : n_below + 1]
    if n_below < _LEAST_ORDINARY_ROWS or above <= np.ptp(x):
        return False
    is_code = n_below < len(x) - 1 and not np.ptp(x[sigma >= above])
    return is_code or above / _BLANK_GAP > max(below, np.ptp(x))


def _ends_exact_rows(x: Array, sigma: Array, ordered: Array, n_below: int) -> bool:
    if n_below > len(ordered) - _LEAST_ORDINARY_ROWS:
        return False
    below, above = ordered[n_below - 1 : n_below + 1]
    is_rounding = below < above / _ROUNDING_GAP and n_below < len(ordered) / 2
    is_code = (
        below < above / _EXACT_GAP
        and n_below >= _LEAST_EXACT_ROWS
        and not np.ptp(x[sigma <= below])
    )
    return is_rounding or is_code
