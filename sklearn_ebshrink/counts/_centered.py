"""The noise model by which counts take centres from related rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import xlogy

from .._core.base.centered import NoiseModel, log_or_nan
from .._core.bayes.mixture import component_cost
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Centers, Rows
from .._core.data.sampling import spaced_sample
from .._core.related.observations import Working
from .._core.utils.arrays import Array, Indices, Mask
from ._base import is_informative, is_unexposed
from ._candidates import fit_shape, merged, outlier_prior
from ._conjugate import LINKS, ConjugateMixture, Link
from ._families import FAMILIES
from ._hidden import LEAST_SEEN, Hidden
from ._row_priors import CountRule
from ._trend_fit import TrendFit

# Gauss and Hermite's three points and their weights.
_NODES, _NODE_WEIGHTS = np.sqrt(3) * np.array([0, -1, 1]), np.array([4, 1, 1]) / 6
# Over a wider posterior the three points would no longer settle.
_LARGEST_VARIANCE = 2.0
# Without damping, the working row of a lone event could swing to and fro for ever.
_DAMPING = 0.4
# A prior this narrow stands for a known rate.
_NARROW = 0.01
# Enough rows for the shape of what the centres leave.
_PRIOR_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts as observations of their log rates or log odds. A hidden count is NaN.

    A working row has the mean slope and curvature that the log-likelihood has over the row's
    posterior. That is the variational Gaussian approximation, which unlike penalised
    quasi-likelihood keeps the mean rate right where events are rare.
    """

    count: Array
    size: Array
    link: Link
    hidden: Hidden | None
    total_size: float  # of the whole table

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return replace(self, count=self.count[rows], size=self.size[rows])

    def origin_and_variance(self) -> tuple[float, float]:
        return float(self.link.location(self.filled().sum(), self.size.sum())), 1.0

    def start(self) -> Working:
        """Start at each row's rate with one more event, at the table's rate."""
        pooled = self.link.rate(np.array(self.origin_and_variance()[0]))
        added_size = 1 / self.link.variance(pooled, np.ones(1))
        rate = (self.filled() + pooled * added_size) / (self.size + added_size)
        return self._working(np.log(rate / (1 - self.link.event_share(rate))), np.zeros(len(rate)))

    def renewed(self, last: Working, mean: Array, variance: Array) -> tuple[Working, Array]:
        reliability = variance / (variance + last.noise)
        spread = np.minimum(reliability * last.noise, _LARGEST_VARIANCE)
        # Newton's method could overshoot, but the posterior lies between the prior and the count.
        low, high = self._range()
        least = np.where(low > 0, self.link.location(low, self.size), -np.inf)
        has_more = self.link.event_share(high / self.size) < 1
        most = np.where(has_more, self.link.location(high, self.size), np.inf)
        margin = 1 + spread
        location = np.clip(
            mean + reliability * (last.x - mean),
            np.minimum(mean, least) - margin,
            np.maximum(mean, most) + margin,
        )
        squares = (location - mean) ** 2 / variance + self._deviance(location)
        return _damped(self._working(location, spread), last), squares

    def filled(self) -> Array:
        """Return the counts, with a stand-in for each hidden one."""
        if not self.hidden:
            return self.count
        return self.hidden.filled(
            self.count, self.size, self.hidden.pooled_rate(self.count, self.size)
        )

    def _range(self) -> tuple[Array, Array]:
        """Return the least and the most that each count may be."""
        if not self.hidden:
            return self.count, self.count
        low, high = (
            np.nan_to_num(self.count, nan=end) for end in (self.hidden.low, self.hidden.high)
        )
        return low, np.minimum(high, self.size) if self.link.family == "binomial" else high

    def _working(self, location: Array, variance: Array) -> Working:
        score, information = np.zeros((2, len(location)))
        is_hidden = np.isnan(self.count)
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
            rate = self.link.rate(place := location + node * np.sqrt(variance))
            count, seen = self.count.copy(), self.link.variance(rate, self.size)
            if self.hidden and is_hidden.any():
                prior = self.link.priors(place[is_hidden], np.full(is_hidden.sum(), _NARROW))
                _, (count[is_hidden],), (unseen,) = self.hidden.terms(prior, self.size[is_hidden])
                seen[is_hidden] = np.maximum(seen[is_hidden] - unseen, LEAST_SEEN * seen[is_hidden])
            # Jeffreys' prior adds half an event to the table, whose rate is then never zero.
            added = (0.5 - self.link.event_share(rate)) * self.size / self.total_size
            score += weight * (count + added - rate * self.size)
            information += weight * seen
        return Working(location + score / information, 1 / information)

    def _deviance(self, location: Array) -> Array:
        """Return that of each count moved one event toward its mean, so no one event is wild."""
        expected, (low, high) = self.link.rate(location) * self.size, self._range()
        count = np.clip(expected, low - 1, high + 1)
        if self.link.family == "poisson":
            return 2 * (xlogy(count, count / expected) - count + expected)
        failures = self.size - count
        return 2 * (
            xlogy(count, count / expected) + xlogy(failures, failures / (self.size - expected))
        )


def _damped(new: Working, last: Working) -> Working:
    """Keep a share of the last step's log-likelihood, which rises as the events get fewer."""
    kept = _DAMPING * new.noise / (1 + new.noise)
    old, fresh = kept / last.noise, (1 - kept) / new.noise
    return Working((old * last.x + fresh * new.x) / (old + fresh), 1 / (old + fresh))


class CountNoise(NoiseModel[Array, CountRule]):
    """The centre and its error are part of each row's gamma or beta priors."""

    def __init__(self, plain: CountRule, size_may_predict: bool) -> None:
        self.plain, self.link, self.size_may_predict = plain, LINKS[plain.family], size_may_predict

    def informs(self, rows: Array) -> Mask:
        return is_informative(rows, self.plain.hidden)

    def serves(self, rows: Array) -> Mask:
        return self.informs(rows) | is_unexposed(rows)

    def sizes(self, rows: Array) -> Array:
        return -log_or_nan(rows[:, 1]) / 2

    def observations(self, rows: Array) -> Counts:
        count, size = rows[:, 0].copy(), rows[:, 1].copy()
        return Counts(count, size, self.link, self.plain.hidden, float(size.sum()))

    def fit_prior(self, rows: Array, centers: Centers) -> tuple[CountRule, Array]:
        """Start from one conjugate prior, and give one of any shape weight once it is ahead."""
        count, size, hidden = self.observations(rows).filled(), rows[:, 1], self.plain.hidden
        training = Rows(
            *FAMILIES[self.plain.family].stabilize(count, size),
            rows[:, 2:],
            observed=count,
            known=size,
            is_hidden=1.0 * np.isnan(rows[:, 0]) if hidden else None,
        )
        sample = spaced_sample(
            in_standard_order(training.with_centers(self._for_means(centers))), _PRIOR_ROWS
        )
        outliers = outlier_prior(self.link, training)
        fit = TrendFit(self.link, merged(sample.without_covariates()), outliers, hidden)
        conjugate = replace(fit.fit_line(with_covariates=False), components=fit.averaged_widths())
        rule = CountRule(self.plain.family, np.ones(1), (conjugate,), outliers, hidden=hidden)
        shaped = replace(rule, priors=(fit_shape(fit),))

        count, size = sample.counts
        columns = np.column_stack(
            [np.where(sample.is_hidden == 1, np.nan, count), size, sample.covariates]
        )
        losses = np.array([each.losses(columns[:, :2], sample.centers) for each in (rule, shaped)])
        advantage = np.sum(losses[0] - losses[1]) - component_cost(len(sample))
        if share := -np.expm1(-max(advantage, 0)):
            weights, priors = np.array([1 - share, share]), (*rule.priors, *shaped.priors)
            rule = replace(rule, weights=weights[weights > 0], priors=priors[int(share == 1) :])
        return rule, self.plain.losses(columns) - np.array([1 - share, share]) @ losses

    def posterior(self, rows: Array, prior: CountRule, centers: Centers) -> ConjugateMixture:
        return prior.distribution(rows[:, :2], self._for_means(centers))

    def plain_posterior(self, rows: Array) -> ConjugateMixture:
        return self.plain.distribution(rows)

    def log_probabilities(
        self, rows: Array, prior: CountRule, centers: Centers
    ) -> tuple[Array, Array]:
        """Return those of the counts without the centres, and with them."""
        return -self.plain.losses(rows), -prior.losses(rows[:, :2], self._for_means(centers))

    @property
    def n_plain_components(self) -> int:
        return self.plain.n_components

    def _for_means(self, centers: Centers) -> Centers:
        """Move the centres from the mean log to the mean rate, which places a conjugate prior."""
        shift = self.link.mean_shift(self.link.rate(centers.mean), centers.variance)
        return replace(centers, mean=centers.mean + shift)
