"""Signs that each standard error came from a handful of values."""

from __future__ import annotations

import numpy as np
from scipy.special import polygamma

from ..data.rows import Rows, is_noisy
from ..data.sampling import is_inlier
from ..utils.arrays import Array
from .variance_prior import log_variance_bias

# A standard error from this many values is good to 13%, and may be taken as known.
AMPLE_SIZE = 30
# A slope must lie this many of its standard errors from a value to rule it out.
_HURDLE = 4.0
# Fewer rows show no slope. Fewer without a standard error, or a lesser share, may be mere gaps.
_LEAST_ROWS, _LEAST_SHARE = 10, 0.05
# The variance of a log ratio, times the events in one arm: about 1 + the ratio of the arms' events.
_EVENT_MULTIPLES = (0.8, 6.0)


def looks_like_sizes(sizes: Array, sigma: Array, is_named_so: bool) -> bool:
    """Whether `sizes` are those of samples whose own spread gave sigma, and many are small."""
    known = ~np.isnan(sizes)
    sizes, sigma = sizes[known], sigma[known]
    usable = (sizes > 1) & (sigma > 0) & (sigma < np.inf)
    if usable.sum() < 3 or np.isinf(sizes).any() or (sizes % 1).any() or sizes.min() < 0:
        return False
    log_sizes, log_sigma = np.log(sizes[usable]), np.log(sigma[usable])
    # A single value has no spread, and a sigma that is a formula of the size has no noise.
    if np.any((sizes <= 1) & (sigma > 0) & (sigma < np.inf)):
        return False
    if np.quantile(sizes, 1 / 4) >= AMPLE_SIZE or _is_known_formula(log_sizes, log_sigma):
        return False
    if np.any(sizes == 1) and np.array_equal(sizes <= 1, np.isnan(sigma)):
        return True
    # The log of such a sigma has a known bias and variance, and falls by half the log of the size.
    df = sizes[usable] - 1
    residuals = log_sigma + (log_sizes - log_variance_bias(df)) / 2
    noise = polygamma(1, df / 2) / 4
    variance = noise + max(residuals.var() - noise.mean(), 0)
    residuals -= np.average(residuals, weights=1 / variance)
    # Twice the log likelihood ratio, against sigmas that have nothing to do with the sizes.
    gain = np.sum(1 + np.log(log_sigma.var() / variance) - residuals**2 / variance)
    if is_named_so:
        return bool(gain > -(_HURDLE**2))
    return bool(gain > _HURDLE**2) and not _may_count_events(
        log_sizes, log_sigma, residuals, variance
    )


def _may_count_events(
    log_sizes: Array, log_sigma: Array, residuals: Array, variance: Array
) -> bool:
    """Whether sigma is as well explained by a formula such as ``1 / a + 1 / c`` in these counts.

    The log of a rate or of a ratio has such a variance, a small multiple of one over its events.
    Unlike a sample's own spread, it is no noisier where they are few. `residuals` and `variance`
    are those of log sigma if the counts are sample sizes.
    """
    log_multiples = 2 * log_sigma + log_sizes
    least, most = np.log(_EVENT_MULTIPLES)
    if not least < np.median(log_multiples) < most:
        return False
    gain = np.sum(1 + np.log((log_multiples / 2).var() / variance) - residuals**2 / variance)
    return bool(gain < _HURDLE)


def _is_known_formula(log_sizes: Array, log_sigma: Array) -> bool:
    """Equal sizes then have equal sigmas."""
    distinct = np.unique(log_sizes + 1j * log_sigma.round(6))
    is_repeated = len(np.unique(log_sizes)) == len(distinct) < len(log_sizes)
    return is_repeated or bool(min(np.ptp(log_sigma + log_sizes / 2), np.ptp(log_sigma)) < 1e-6)


def sigmas_look_noisy(x: Array, sigma: Array) -> bool:
    """Whether rows lack a spread as small samples do, or `x` hardly spreads as sigma grows."""
    has_value = np.isfinite(x)
    least = max(_LEAST_ROWS, _LEAST_SHARE * len(x))
    if np.sum(has_value & np.isnan(sigma)) >= least:
        return True
    agreeing = x[has_value & (sigma == 0)]
    if len(agreeing) - len(np.unique(agreeing)) >= least:
        return True
    rows = Rows.plain(x, sigma)[is_noisy(Rows.plain(x, sigma))]
    if len(rows) < _LEAST_ROWS:
        return False
    rows = rows[is_inlier(rows)]
    unit = np.median(rows.sigma)
    noise, squares = (
        np.minimum(rows.sigma / unit, 1e6) ** 2,
        ((rows.x - np.median(rows.x)) / unit) ** 2,
    )
    # Under known sigmas the squares rise one for one with the noise. If they fall, the prior does.
    weights = 1 / (noise + np.median(squares) + 1) ** 2
    lever = weights * (noise - np.average(noise, weights=weights))
    if not lever @ noise > 0:
        return False
    slope = lever @ squares / (lever @ noise)
    centered = squares - np.average(squares, weights=weights)
    error = np.linalg.norm(lever * (centered - slope * lever / weights)) / (lever @ noise)
    return bool(-_HURDLE / 2 * error < slope < min(1 - _HURDLE * error, 1 / 2))
