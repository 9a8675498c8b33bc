"""Priors for rates that differ from row to row, with the size and the covariates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._core.data.rows import Centers, zeroed
from .._core.mixtures.prior import normalize_logs
from .._core.regression.extremes import CovariateRange, RowGroup
from .._core.regression.least_squares import Basis
from .._core.regression.splines import Curve
from .._core.utils.arrays import Array, matrix_slices
from .._stored import Stored
from ._conjugate import LINKS, ConjugateMixture, Link
from ._hidden import Hidden

# A wider prior than this says no more, and piles up where floats cannot follow.
WIDEST = 6.0
# A row is never taken to decide more of its own location than this share.
_LARGEST_LEVERAGE = 0.9
# Curves may change the width by up to twenty times.
_LARGEST_LOG_FACTOR = 3.0
# The most that an unseen covariate value adds to the variance. More would pile it up at zero.
_LARGEST_EXTRAPOLATION = 2.0


@dataclass(frozen=True, eq=False)
class RateTrend(Stored):
    """The location of the prior on the link scale, and a factor for its width."""

    basis: Basis
    coef: Array
    covariance: Array
    curves: tuple[Curve, ...] = ()
    width_curves: tuple[Curve, ...] = ()
    covariate_range: CovariateRange | None = None
    sizes: Array | None = None  # quantiles of the table's, for rows whose own is zero
    # What is added to `covariance` if hidden counts are taken to tell nothing. They bound a rate
    # from above, but a level with no other count may lie any distance below.
    unsupported: Array | None = None

    def location(self, size: Array, covariates: Array) -> Array:
        covariates = self._within_range(covariates)
        return self.basis.plane(self.coef)(covariates) + _total(self.curves, size, covariates)

    def width_factor(self, size: Array, covariates: Array) -> Array | float:
        return width_factor(_total(self.width_curves, size, covariates))

    def location_variance(self, size: Array, covariates: Array) -> Array:
        design, inputs = self.basis(self._within_range(covariates)), size_inputs(size, covariates)
        variance = np.einsum("ij,ij->i", design @ self.covariance, design)
        return variance + sum(curve.variance(inputs) for curve in self.curves)

    def extrapolation_variance(self, covariates: Array) -> Array | float:
        if self.covariate_range is None or self.basis.size == 1:
            return 0.0
        slopes = self.basis.plane(self.coef).coef, self.basis.slope_covariance(self.covariance)
        variance = self.covariate_range.added_variance(covariates, *slopes)
        if self.unsupported is not None:
            design = self.basis(self._within_range(covariates))
            variance += np.maximum(np.einsum("ij,ij->i", design @ self.unsupported, design), 0)
        return np.minimum(variance, _LARGEST_EXTRAPOLATION) if variance.any() else 0.0

    def _within_range(self, covariates: Array) -> Array:
        if (limits := self.covariate_range) is None:
            return covariates
        return np.clip(limits.plausible(covariates, self.basis.anchor), limits.low, limits.high)


@dataclass(frozen=True, eq=False)
class Components(Stored):
    """A mixture about the trend. The last two arrays say how unsure its locations are."""

    weights: Array
    offsets: Array
    widths: Array
    offset_variances: Array
    inflation: Array  # of the trend's variance, which grows with the width

    @staticmethod
    def centered(weights: Array, widths: Array, inflation: Array) -> Components:
        return Components(weights, np.zeros(len(widths)), widths, np.zeros(len(widths)), inflation)


@dataclass(frozen=True, eq=False)
class Recoding(Stored):
    """Leaking covariates become zero. A far group gets a typical value, and a column of its own."""

    leaking: tuple[int, ...] = ()
    groups: tuple[RowGroup, ...] = ()
    typical: Array = field(default_factory=lambda: np.empty(0))

    def __call__(self, covariates: Array) -> Array:
        covariates = zeroed(covariates, self.leaking)
        if not self.groups:
            return covariates
        members = [group(covariates) for group in self.groups]
        recoded = np.column_stack([covariates, *members])
        for group, rows in zip(self.groups, members, strict=True):
            recoded[np.ix_(rows, group.columns)] = self.typical[group.columns]
        return recoded


@dataclass(frozen=True, eq=False)
class RowPrior(Stored):
    """A mixture about a trend, which allows for the error in both."""

    trend: RateTrend
    components: Components

    def shapes(
        self, link: Link, size: Array, covariates: Array, centers: Centers | None = None
    ) -> tuple[Array, Array]:
        """Each row's alphas and betas: with the error of the trend, and then without it."""
        trend, mixture = self.trend, self.components
        location = trend.location(size, covariates)
        widths = mixture.widths[:, np.newaxis] * trend.width_factor(size, covariates)
        if trend.sizes is not None and (blank := size == 0).any():
            widths = np.broadcast_to(widths, (len(widths), len(size))).copy()
            location[blank], widths[:, blank] = self._over_table(
                link, trend.sizes, covariates[blank]
            )
        if centers:
            location, widths = location + centers.mean, about_centers(widths, centers)
        rate = link.rate(location)
        information = link.variance(rate, size) / link.overdispersion(rate, size, widths)
        error = np.outer(mixture.inflation, trend.location_variance(size, covariates))
        shift = link.mean_shift(rate, error)
        # What the other rows know of the location, since the row's own count is added to it.
        error /= (from_others := 1 - np.minimum(error * information, _LARGEST_LEVERAGE))
        variances = widths**2 + mixture.offset_variances[:, np.newaxis]
        variances = variances + trend.extrapolation_variance(covariates)
        widths = np.minimum(np.sqrt(np.broadcast_arrays(variances + error, variances)), WIDEST)
        return link.shapes(
            location + mixture.offsets[:, np.newaxis] + [shift, from_others * shift], widths
        )

    def _over_table(self, link: Link, sizes: Array, covariates: Array) -> tuple[Array, Array]:
        """The location and widths for a row without exposure, which may be like any other."""
        locations, squares = np.zeros((2, len(sizes), len(covariates)))
        for index, size in enumerate(np.outer(sizes, np.ones(len(covariates)))):
            locations[index] = self.trend.location(size, covariates)
            squares[index] = self.trend.width_factor(size, covariates) ** 2
        mean, widths = link.rate(locations).mean(axis=0), self.components.widths[:, np.newaxis]
        location = np.log(mean / (1 - link.event_share(mean)))
        return location, np.sqrt(widths**2 * squares.mean(axis=0) + locations.var(axis=0))


@dataclass(frozen=True, eq=False)
class CountRule(Stored):
    """A mixture of priors, and of a vague one that lets a row unlike all others keep its rate."""

    family: str
    weights: Array
    priors: tuple[RowPrior, ...]
    outliers: ConjugateMixture  # its one weight is their share
    recoding: Recoding = field(default_factory=Recoding)
    hidden: Hidden | None = None

    @property
    def n_components(self) -> int:
        return 1 + sum(len(prior.components.weights) for prior in self.priors)

    def distribution(self, columns: Array, centers: Centers | None = None) -> ConjugateMixture:
        """The trend has seen these rows, so its error only widens a posterior about its mean."""
        (count, size), (wide, plain) = columns[:, :2].T, self._priors(columns, centers)
        logs, posterior = self._update(wide, columns)
        means = plain.given(np.nan_to_num(count), size).component_means()
        if self.hidden and (rows := np.isnan(count)).any():
            _, part = self.hidden.posterior(plain.of_rows(rows), size[rows])
            means[:, rows] = part.component_means()
        return replace(posterior, weights=normalize_logs(logs)[0]).with_means(means)

    def losses(self, columns: Array, centers: Centers | None = None) -> Array:
        """Return minus the log probability of each count."""
        losses = np.empty(len(columns))
        for block in matrix_slices(len(columns), self.n_components):
            prior = self._priors(columns[block], centers and centers[block])[0]
            losses[block] = -normalize_logs(self._update(prior, columns[block])[0])[1]
        return losses

    def _update(self, prior: ConjugateMixture, columns: Array) -> tuple[Array, ConjugateMixture]:
        """The log of each component's weight times its likelihood, and its posterior."""
        count, size = np.nan_to_num(columns[:, 0]), columns[:, 1]
        logs, posterior = prior.log_likelihoods(count, size), prior.given(count, size)
        if self.hidden and (rows := np.isnan(columns[:, 0])).any():
            logs[:, rows], part = self.hidden.posterior(prior.of_rows(rows), size[rows])
            posterior.alpha[:, rows], posterior.beta[:, rows] = part.alpha, part.beta
        return logs + np.log(prior.weights)[:, np.newaxis], posterior

    def _priors(
        self, columns: Array, centers: Centers | None
    ) -> tuple[ConjugateMixture, ConjugateMixture]:
        """Each row's prior: with the error of the trend, and without it."""
        link, covariates, vague = LINKS[self.family], self.recoding(columns[:, 2:]), self.outliers
        pairs = zip((1 - vague.weights[0]) * self.weights, self.priors, strict=True)
        weights = np.concatenate([vague.weights, *(w * p.components.weights for w, p in pairs)])
        parts = [(vague.alpha[:, np.newaxis], vague.beta[:, np.newaxis])]
        parts += [prior.shapes(link, columns[:, 1], covariates, centers) for prior in self.priors]
        alpha, beta = (
            np.hstack([np.broadcast_to(a, (2, a.shape[-2], len(columns))) for a in shapes])
            for shapes in zip(*parts, strict=True)
        )
        return link.kind(weights, alpha[0], beta[0]), link.kind(weights, alpha[1], beta[1])


def about_centers(widths: Array, centers: Centers) -> Array:
    """Return the widths of each row's prior, with its own spread and the error of its centre."""
    return np.sqrt((centers.spread * widths) ** 2 + centers.variance)


def width_factor(log_factor: Array | float) -> Array:
    return np.exp(np.clip(log_factor, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))


def size_inputs(size: Array, covariates: Array) -> list[Array]:
    with np.errstate(divide="ignore"):  # the curves are level as the size goes to zero
        return [np.log(size), *covariates.T]


def _total(curves: tuple[Curve, ...], size: Array, covariates: Array) -> Array | float:
    inputs = size_inputs(size, covariates) if curves else []
    return sum(curve(inputs) for curve in curves)
