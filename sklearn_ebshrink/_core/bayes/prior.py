"""One prior for what a row's location and scale leave, and its update by a row."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._stored import Stored
from ..data.cells import Cells
from ..data.rows import Rows
from ..likelihoods.base import Likelihood
from ..mixtures.nonparametric import weighted_quantiles
from ..mixtures.prior import normalize_logs
from ..mixtures.row_mixtures import RowMixtures
from ..utils.arrays import Array

Terms = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Residuals:
    """Rows on the scale of ``tau = (mu - location) / scale``.

    The noise is a mixture of normals, so `log_weights`, `variances` and `stretch` have a line for
    each of those.
    """

    x: Array
    log_weights: Array
    variances: Array
    stretch: Array | float  # of the prior, where it scales with the noise
    zero: Array  # where a true value of zero lies
    distance: Array  # of the location from zero
    doubt: Array | float = 0.0  # what a centre's error or an extrapolation adds to the prior
    # An event, such as a row being shown, by a power of whose probability the density is divided.
    event: Residuals | None = None
    power: float = 0.0

    @staticmethod
    def of(rows: Rows, likelihood: Likelihood, scales_with_noise: bool) -> Residuals:
        """`rows` are on that scale, and have an `offset`, a `zero_distance` and a `unit`."""
        weights, ratios = (np.reshape(a, (np.shape(a)[0], -1)) for a in likelihood.normals(rows))
        plain = Residuals(
            rows.x,
            np.log(weights),
            (ratios * rows.sigma) ** 2,
            ratios if scales_with_noise else 1.0,
            -cast(Array, rows.offset),
            cast(Array, rows.zero_distance),
            0.0 if rows.center_variance is None else rows.center_variance,
        )
        return likelihood.restrict(plain, rows) if isinstance(likelihood, Restricted) else plain

    def under(self, means: Array, spreads: Array) -> Terms:
        """The log-likelihood under each normal, and minus its two derivatives in the mean."""
        precisions, gaps = 1 / (spreads + self.variances), means - self.x
        scores = gaps * precisions
        logs = np.log(precisions / (2 * np.pi)) - gaps * scores
        logs *= 0.5
        return logs, scores, precisions

    def posterior(self, shares: Array, means: Array, spreads: Array, errors: Array) -> RowMixtures:
        """Given each normal's probability, and the variance with which its mean was estimated."""
        precisions = 1 / (spreads + self.variances)
        shrinkage = self.variances * precisions
        # An error in a location passes into the estimate as far as the row is shrunk.
        variances = shrinkage * (spreads + shrinkage * errors)
        parts = shares, means + spreads * precisions * (self.x - means), np.sqrt(variances)
        weights, centers, scales = (each.reshape(-1, len(self.x)) for each in parts)
        return RowMixtures(weights, centers, scales)


@dataclass(frozen=True)
class Restricted(Likelihood):
    """Some `noise`, in a table whose rows or true values are cut off."""

    noise: Likelihood

    @property
    def _n_normals(self) -> int:
        return self.noise._n_normals

    def normals(self, rows: Rows) -> tuple[ArrayLike, ArrayLike]:
        return self.noise.normals(rows)

    @abstractmethod
    def restrict(self, plain: Residuals, rows: Rows) -> Residuals: ...


class Update(NamedTuple):
    """Bayes' rule by component. The first three have the shape (components, normals, rows)."""

    shares: Array  # the posterior probabilities
    scores: Array  # minus the slopes of the log densities in the means
    precisions: Array  # minus their curvatures
    log_density: Array
    event: Update | None = None  # the same for the rows' event


@dataclass(frozen=True, eq=False)
class Prior(Stored):
    """A mixture of normals for tau, beside which some true values may be exactly zero.

    The log odds of a zero are ``zero_log_odds - zero_decay * distance``, so zeros may gather where
    the covariates expect little.
    """

    weights: Array
    means: Array
    variances: Array
    errors: Array  # the variances of the estimated means
    zero_log_odds: float = -np.inf
    zero_decay: float = 0.0
    zero_width: float = 0.0  # true values with this variance could pass for the zeros

    @property
    def has_zeros(self) -> bool:
        return bool(self.zero_log_odds > -np.inf)

    def __len__(self) -> int:
        return len(self.weights) + self.has_zeros

    def log_weights(self, rows: Residuals) -> Array:
        """A line for each component. Here and in `update`, any zeros come first."""
        logs = np.log(self.weights)[:, np.newaxis]
        if not self.has_zeros:
            return logs
        log_odds = self.zero_log_odds - self.zero_decay * rows.distance
        log_others = -np.logaddexp(0, log_odds)
        return np.vstack([log_odds + log_others, logs + log_others])

    def update(self, rows: Residuals) -> Update:
        means, spreads = self.normals(rows)
        if self.has_zeros:
            shape = len(self), *rows.variances.shape
            normals, (means, spreads) = (means, spreads), np.zeros((2, *shape))
            means[0], (means[1:], spreads[1:]) = rows.zero, normals
        logs, scores, precisions = rows.under(means, spreads)
        logs += self.log_weights(rows)[:, np.newaxis] + rows.log_weights
        shares, log_density = normalize_logs(logs.reshape(-1, len(rows.x)))
        if event := self.update(rows.event) if rows.event else None:
            log_density -= rows.power * event.log_density
        return Update(shares.reshape(scores.shape), scores, precisions, log_density, event)

    def normals(self, rows: Residuals) -> tuple[Array, Array]:
        """The mean and the variance of each normal component, as each row sees them."""
        means, variances = self.means[:, None, None], self.variances[:, None, None]
        return means * rows.stretch, variances * rows.stretch**2 + rows.doubt


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a prior is fitted to: cells of residuals, each of which stands for `count` rows."""

    cells: Cells
    residuals: Residuals
    log_floor: Array  # the least density that each cell is given
    n_coef: int  # in the location, beside its intercept

    @property
    def count(self) -> Array:
        return self.cells.count

    @cached_property
    def n_rows(self) -> float:
        return float(self.count.sum())

    @cached_property
    def typical_variance(self) -> float:
        return float(weighted_quantiles(self.cells.total_sigma, self.count, 0.5)) ** 2

    def log_likelihoods(self, means: Array, variances: Array) -> Terms:
        """A line for each of some normal priors, with minus its derivatives in the mean."""
        terms = alone(rows := self.residuals, means, variances)
        if rows.event is None:
            return terms
        logs, scores, precisions = np.array(terms) - rows.power * np.array(
            alone(rows.event, means, variances)
        )
        return logs, scores, precisions

    def total(self, log_density: Array) -> float:
        """The log-likelihood of all rows, with the floor."""
        return float(self.count @ np.logaddexp(log_density, self.log_floor))


def alone(rows: Residuals, means: Array, variances: Array) -> Terms:
    """`Residuals.under`, summed over the normals of the noise."""
    logs, scores, precisions = rows.under(
        means[:, None, None] * rows.stretch, variances[:, None, None] * rows.stretch**2 + rows.doubt
    )
    if logs.shape[1] == 1:
        return logs[:, 0], scores[:, 0], precisions[:, 0]
    logs += rows.log_weights
    total = normalize_logs(logs.swapaxes(0, 1))[1]  # which leaves the shares in `logs`
    score, second = (np.einsum("kjn,kjn->kn", logs, a) for a in (scores, precisions - scores**2))
    return total, score, second + score**2
