"""The posterior of the variance that the true values of one experiment share.

The model is a one-way analysis of variance. A true value is ``center + a + own``, where `a` has
the variance `v` and is common to a label, and `own` has the variance `t`. Contrasts within labels
tell of `t` alone. A label's mean residual is normal with the variance ``v + d``, where `d` is what
its control, its noise and its own parts give. The centre and `t` are integrated out.

The prior of `v` is a point at zero beside the uniform shrinkage prior (Daniels 1999, "A prior for
the variance in hierarchical models"), under which ``v / (v + d)`` is uniform for a typical label.

No table can rule out a small `v`, and where there is one, the weight of the point makes intervals
too short. So the estimate averages over both, and its variance is its expected squared error
without the point. An interval then holds whether or not anything is shared.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp, softmax

from .._core.utils.arrays import Array, Indices
from .._stored import Stored

# Before the data, arms are as likely to share a part as not. That is scaled by the share of rows
# that have a fellow arm: for the others, a shared part would only blur the shape of the prior.
_SHARING_CHANCE = 0.5
# The logs of the ratios of a variance to the noise at which its likelihood is taken. Below them it
# is as good as zero, and above them nothing is shrunk. A step of 5% moves no estimate visibly.
_LOG_RATIOS = np.linspace(-9, 12, 421)
# A variance's posterior is kept as its quantiles at these levels, each with the same weight.
_LEVELS = (np.arange(16) + 0.5) / 16
# Labels are pooled on a grid of their log variances with this step, so that the cost of the
# likelihood does not grow with their number.
_POOLING_STEP = 0.1


@dataclass(frozen=True, eq=False)
class SharedVariance(Stored):
    """A distribution of `v`: some values and their probabilities."""

    values: Array
    weights: Array
    weights_if_shared: Array  # given that arms do share a part

    @staticmethod
    def known(value: float) -> SharedVariance:
        """Return the distribution that leaves no doubt."""
        return SharedVariance(np.array([value]), np.ones(1), np.ones(1))

    def mean(self) -> float:
        """Return the expected variance."""
        return float(self.weights @ self.values)

    def by_label(self, means: Array, precisions: Array) -> tuple[Array, Array]:
        """Return the one `v` that serves each label, and the variance of `a` that it leaves out.

        A label's mean residual `y` has the precision ``1 / d`` if nothing is shared. Given `v`, its
        `a` has the mean ``(1 - L) y`` and the variance ``v L``, where ``L = d / (v + d)``. Both are
        linear in `L`, so ``E[v L] / E[L]`` is the `v` that averages them. The expected squared
        error of that mean is ``v L + (L - E[L])**2 y**2``, averaged with `weights_if_shared`.
        """
        lost, variance, error = np.zeros((3, len(means)))
        for value, weight in zip(self.values, self.weights, strict=True):
            share = 1 / (1 + value * precisions)
            lost += weight * share
            variance += weight * share * value
        for value, weight in zip(self.values, self.weights_if_shared, strict=True):
            share = 1 / (1 + value * precisions)
            error += weight * (share * value + ((share - lost) * means) ** 2)
        return variance / lost, np.maximum(error - variance, 0)


class _LabelMeans(NamedTuple):
    """Pools of labels. A mean's variance is ``v + noise + t * own_share``."""

    size: Array  # the number of labels
    total: Array  # of their means
    squares: Array  # the sum of their squared means
    noise: Array
    own_share: Array


def fit_shared_variance(
    residuals: Array, noise: Array, control_se: Array, label: Indices, own_variance: float
) -> tuple[SharedVariance, float]:
    """Return the posterior of `v`, and the log Bayes factor of ``v = 0`` over its whole prior.

    `noise` is the variance of each row without its control's. `own_variance` is a rough value of
    `t`, which only sets the weights of the rows.
    """
    has_fellows = np.bincount(label)[label] > 1
    # What all rows of a table share is its centre.
    if not (has_fellows.any() and label.any()):
        return SharedVariance.known(0.0), 0.0
    label = (np.cumsum(np.bincount(label) > 1) - 1)[label[has_fellows]]
    residuals, noise, control_se = (each[has_fellows] for each in (residuals, noise, control_se))

    def by_label(values: Array) -> Array:
        return np.bincount(label, values).astype(float)

    weights = 1 / (noise + own_variance)
    shares = weights / by_label(weights)[label]
    means = by_label(shares * residuals)
    control_means = by_label(shares * control_se)
    # Where control_se differs within a label, some of the control's error stays in the contrasts.
    contrast_noise = (1 - shares) * noise + (control_se - control_means[label]) ** 2
    own_variances = _own_variances(
        squares=float(weights @ (residuals - means[label]) ** 2),
        from_noise=float(weights @ contrast_noise),
        per_variance=float(weights @ (1 - shares)),
        df=len(label) - len(means),
    )

    mean_noise = control_means**2 + by_label(shares**2 * noise)
    own_share = by_label(shares**2)
    variances = mean_noise + own_share * np.median(own_variances)
    typical = np.median(variances)
    pools = _pooled(means, mean_noise, own_share, np.log(variances / typical))
    values = np.append(0, typical * np.exp(_LOG_RATIOS))
    logs = logsumexp([_log_likelihood(pools, values, own) for own in own_variances], axis=0)

    # The uniform prior of B has the density B (1 - B) in the log odds of B.
    slab = expit(_LOG_RATIOS) * expit(-_LOG_RATIOS)
    log_slab = logs[1:] + np.log(slab / slab.sum())
    log_ratio = logsumexp(log_slab) - logs[0]  # the Bayes factor of the slab over the point

    def weights_at(chance: float) -> Array:
        sharing = expit(logit(chance) + log_ratio)
        return np.append(1 - sharing, np.full(len(_LEVELS), sharing / len(_LEVELS)))

    values = np.append(0, typical * _ratio_quantiles(log_slab))
    chance = _SHARING_CHANCE * has_fellows.mean()
    posterior = SharedVariance(values, weights_at(chance), weights_at(has_fellows.mean()))
    return posterior, float(-np.logaddexp(np.log1p(-chance), np.log(chance) + log_ratio))


def _own_variances(squares: float, from_noise: float, per_variance: float, df: int) -> Array:
    """Return equally likely values of `t`, given the weighted sum of squares within labels.

    That sum is taken as ``(from_noise + t * per_variance) * chi2(df) / df``. As in the hierarchical
    normal model, the prior is flat in ``asinh(sqrt(ratio))``, for the ratio of `t` to the noise.
    """
    expected = from_noise * (1 + np.exp(_LOG_RATIOS))
    log_likelihood = -df / 2 * (np.log(expected) + squares / expected)
    log_prior = np.log(expit(_LOG_RATIOS)) / 2
    return from_noise / per_variance * _ratio_quantiles(log_likelihood + log_prior)


def _ratio_quantiles(log_density: Array) -> Array:
    """Return the quantiles at `_LEVELS` of a ratio, given its log density at `_LOG_RATIOS`."""
    half_step = (_LOG_RATIOS[1] - _LOG_RATIOS[0]) / 2
    edges = np.append(_LOG_RATIOS[0] - half_step, _LOG_RATIOS + half_step)
    return np.exp(np.interp(_LEVELS, np.append(0, np.cumsum(softmax(log_density))), edges))


def _pooled(means: Array, noise: Array, own_share: Array, log_variances: Array) -> _LabelMeans:
    """Pool labels of like variance by linear binning, which is continuous in the data."""
    position = log_variances / _POOLING_STEP
    below = np.floor(position)
    bins = (np.concatenate([below, below + 1]) - below.min()).astype(np.intp)
    parts = np.concatenate([below + 1 - position, position - below])
    sums = np.array(
        [
            np.bincount(bins, parts * np.tile(each, 2))
            for each in (np.ones(len(means)), means, means**2, noise, own_share)
        ]
    )
    size, total, squares, noise, own_share = sums[:, sums[0] > 0]
    return _LabelMeans(size, total, squares, noise / size, own_share / size)


def _log_likelihood(pools: _LabelMeans, shared_variances: Array, own_variance: float) -> Array:
    """Return the restricted log-likelihood of the labels' means `y`, at each shared variance.

    With their precisions `p`, it is ``(sum log p - log sum p - sum p (y - center)**2) / 2``.
    """
    unshared = pools.noise + own_variance * pools.own_share
    precisions = 1 / (shared_variances[:, np.newaxis] + unshared)
    information = precisions @ pools.size
    squares = precisions @ pools.squares - (precisions @ pools.total) ** 2 / information
    return (np.log(precisions) @ pools.size - np.log(information) - squares) / 2
