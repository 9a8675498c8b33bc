"""Rows that were compared with one control, and so share its error.

A row is ``x = mu + control_se * u + noise``, with one standard normal `u` for each label. Given
`u` the rows are independent, so one quadrature over it serves a prior of any shape.

The true values may share a part too, as they do if the control is just one of the arms. Then
`u` stands for the sum of both, and a share of it is given back to the true values. That share is
averaged over the posterior of the shared variance, and its doubt widens the intervals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from .._core.data.rows import Rows
from .._core.mixtures.row_mixtures import RowMixtures, draw_components
from .._core.posteriors.part import Part
from .._core.regression.least_squares import Plane
from .._core.utils.arrays import BLOCK_ENTRIES, Array, Indices, Mask, matrix_slices, slices
from .._core.utils.parallel import map_blocks
from .._stored import Stored
from ._experiment_scales import ExperimentScales
from ._shared_variance import SharedVariance, fit_shared_variance

# The nodes of `u` start between these limits. Where one has more than this weight, they are drawn
# in to the range in which the log weight is within this of its maximum, up to this many times.
_NODES, _REACH = np.linspace(0, 1, 25), 6.0
_HEAVY_NODE, _LOG_RANGE, _MAX_PASSES = 0.45, 14.0, 4
# A row tells of what its label shares only up to this many of its standard deviations. Beyond, it
# tells ever less, and at twice as many nothing: it is an outlier, and the prior's to explain.
_RESIDUAL_LIMIT = 3.0


@dataclass(frozen=True, eq=False)
class Arms:
    """`alone` has the rows less what a normal prior says of `u`, by the others with their label."""

    alone: Rows
    x: Array
    variance: Array  # of the row's own noise
    loading: Array  # the standard deviation of what it shares
    true_share: Array  # of the variance of that
    extra_variance: Array  # of the true value, because that share is not known
    label: Indices

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> Arms:
        return Arms(*(column[index] for column in vars(self).values()))

    @property
    def shared_doubt(self) -> Array:
        """The standard deviation of the true values' shared part, if `u` is known."""
        split = self.true_share * np.maximum(1 - self.true_share, 0)
        return np.sqrt(self.loading**2 * split + self.extra_variance)

    def given(self, u: Array) -> Rows:
        """The rows for each line of `u` in turn. They keep the sigma that their prior goes by."""
        sigma = self.alone.sigma
        share = np.divide(
            np.sqrt(self.variance), sigma, out=np.ones(len(self)), where=sigma < np.inf
        )
        rows = replace(self.alone, noise_share=share)[np.tile(np.arange(len(self)), len(u))]
        return replace(rows, x=(self.x - self.loading * u).ravel())


@dataclass(frozen=True, eq=False)
class NormalGuess(Stored):
    """A normal prior, by which the rows become nearly independent before any other is fitted."""

    plane: Plane
    variance: float  # of each true value's own part
    shared: SharedVariance
    scales: ExperimentScales  # whose squares multiply both variances

    def own_variances(self, rows: Rows) -> Array:
        """Return the variance of each true value's own part."""
        return self.variance * self.row_scales(rows) ** 2

    def row_scales(self, rows: Rows) -> Array:
        return self.scales(rows.sigma, _controls(rows)[1])

    def with_scales(self, rows: Rows) -> NormalGuess:
        """Fit how the spread about the plane follows the size of an experiment's errors."""
        residuals = rows.x - self.plane(rows.covariates)
        return replace(self, scales=ExperimentScales.of(residuals, rows.sigma, _controls(rows)[1]))

    def arms(self, rows: Rows) -> Arms:
        """Split each row's variance into its own and the shared, and take out what others show.

        `rows` have a `control` and a `control_se`.
        """
        control_se, label = _controls(rows)
        x = np.where(rows.sigma < np.inf, rows.x, 0)
        variance, residuals = rows.sigma**2 - control_se**2, self._residuals(replace(rows, x=x))
        scale = self.row_scales(rows)
        weights = 1 / (variance + self.variance * scale**2)
        unscaled = self._shared_part(
            residuals / scale, weights * scale**2, control_se / scale, label
        )
        shared, extra_variance = (each * scale**2 for each in unscaled)
        loading = np.sqrt(control_se**2 + shared)
        lever = loading * weights
        score, information = (_of_others(label, lever * each) for each in (residuals, loading))
        doubt = 1 / (1 + np.maximum(information, 0))
        sigma = np.sqrt(variance + loading**2 * doubt)
        alone = Rows(x - loading * score * doubt, sigma, rows.covariates)
        true_share = shared / np.where(loading > 0, loading, 1) ** 2
        return Arms(alone, x, variance, loading, true_share, extra_variance, label)

    def with_shared_variance(self, rows: Rows) -> tuple[NormalGuess, float]:
        """Refit the shared variance. Also return the log Bayes factor of there being none."""
        (control_se, label), scale = _controls(rows), self.row_scales(rows)
        noise = (rows.sigma**2 - control_se**2) / scale**2
        shared, log_factor = fit_shared_variance(
            self._residuals(rows) / scale, noise, control_se / scale, label, self.variance
        )
        return replace(self, shared=shared), log_factor

    def _shared_part(
        self, residuals: Array, weights: Array, control_se: Array, label: Indices
    ) -> tuple[Array, Array]:
        """Return each row's shared variance, and what the doubt about it adds to the row's own.

        With nothing shared, a label's mean residual has the variance
        ``d = control_se**2 + 1 / sum(weights)``. A row's posterior mean has the slope
        ``1 - b / (d * sum(weights))`` in the shared part, where `b` is the share that the row keeps
        of its own residual.
        """
        total = np.bincount(label, weights)
        divisor = np.where(total > 0, total, 1)
        mean, control = (np.bincount(label, weights * a) / divisor for a in (residuals, control_se))
        own_part = 1 / (1 + total * control**2)  # of d
        shared, doubt = self.shared.by_label(mean, total * own_part)
        slope = 1 - self.variance * weights * own_part[label]
        return shared[label], doubt[label] * slope**2

    def center_variance(self, rows: Rows) -> float:
        """What the controls add to the variance of the mean true value. One control adds it all."""
        arms = self.arms(rows)
        weights = 1 / (arms.variance + self.own_variances(rows))
        loadings = np.bincount(arms.label, weights * arms.loading)
        information = np.bincount(arms.label, weights * arms.loading**2)
        left = weights.sum() - loadings**2 @ (1 / (1 + information))
        return float(max(1 / left - 1 / weights.sum(), 0) * (1 - arms.true_share.mean()))

    def _residuals(self, rows: Rows) -> Array:
        """Return the residuals about the plane, through a redescending function as Hampel's."""
        spread = (self.variance + self.shared.mean()) * self.row_scales(rows) ** 2
        limit = _RESIDUAL_LIMIT * np.sqrt(rows.sigma**2 + spread)
        residuals = rows.x - self.plane(rows.covariates)
        bound = np.maximum(2 * limit - np.abs(residuals), 0)
        return np.clip(residuals, -bound, bound)


def _controls(rows: Rows) -> tuple[Array, Indices]:
    """Return each row's control's standard error, and its label as a number from zero."""
    assert rows.control_se is not None
    assert rows.control is not None
    control_se, labels = rows.control_se, rows.control
    return np.nan_to_num(control_se, posinf=0), np.unique(labels, return_inverse=True)[1]


def _of_others(label: Indices, values: Array) -> Array:
    """For each row, the sum over the others that have its label."""
    return np.bincount(label, values)[label] - values


@dataclass(frozen=True, eq=False)
class JointRule:
    """Each label's posterior of `u`, on nodes of shape ``(n_nodes, n_labels)``."""

    inner: Any  # the rule for independent rows
    center_variance: float
    nodes: Array
    weights: Array

    @staticmethod
    def of(inner: Any, center_variance: float, arms: Arms) -> JointRule:
        n_labels = arms.label.max(initial=-1) + 1
        nodes = np.outer(_REACH * (2 * _NODES - 1), np.ones(n_labels))
        rule = JointRule(inner, center_variance, nodes, np.empty(nodes.shape))
        is_open = np.ones(n_labels, dtype=bool)
        for passes_left in reversed(range(_MAX_PASSES)):
            logs, rows = -(nodes**2) / 2, arms[is_open[arms.label]]
            size = max(BLOCK_ENTRIES // rule.n_components, 1)
            for block in slices(len(rows)):
                by_row = map_blocks(rule._log_densities, rows[block], (len(nodes),), size=size)
                for total, each in zip(logs, by_row.T, strict=True):
                    np.add.at(total, rows.label[block], each)
            rule.weights[:, is_open] = softmax(logs[:, is_open], axis=0)
            is_open &= rule.weights.max(axis=0) > _HEAVY_NODE
            if not (passes_left and is_open.any()):
                break
            likely = np.where(logs > logs.max(axis=0) - _LOG_RANGE, nodes, np.nan)[:, is_open]
            step = (nodes[1] - nodes[0])[is_open]
            low, high = np.nanmin(likely, axis=0) - step, np.nanmax(likely, axis=0) + step
            nodes[:, is_open] = low + np.outer(_NODES, high - low)
        return rule

    def _log_densities(self, arms: Arms) -> Array:
        given = arms.given(self.nodes[:, arms.label])
        return self.inner.log_density(given).reshape(len(_NODES), -1).T

    @property
    def n_components(self) -> int:
        return len(_NODES) * (self.inner.n_components + 2)

    def distribution(self, arms: Arms) -> RowMixtures:
        """Each component becomes one normal, with its mean and variance over the nodes."""
        given = self.inner.distribution(arms.given(self.nodes[:, arms.label]))
        shares, means, scales = (
            each.reshape(len(each), len(_NODES), -1)
            for each in (given.weights, given.means, given.scales)
        )
        shares = shares * self.weights[:, arms.label]
        means = means + arms.true_share * arms.loading * self.nodes[:, arms.label]
        weights = shares.sum(axis=1)
        shares /= np.maximum(weights, np.finfo(float).tiny)[:, np.newaxis]
        mean = (shares * means).sum(axis=1)
        variance = (shares * (scales**2 + (means - mean[:, np.newaxis]) ** 2)).sum(axis=1)
        is_atom = ~scales.any(axis=1) & (arms.true_share == 0)
        scale = np.sqrt(variance + self.center_variance + arms.shared_doubt**2) * ~is_atom
        return RowMixtures(weights, np.where(is_atom, means[:, 0], mean), scale)


class JointPart(Part):
    """Its draws share each control's error."""

    rule: JointRule

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        labels, position = np.unique(self.rows.label, return_inverse=True)
        node = draw_components(self.rule.weights[:, labels], n_samples, random)[0]
        center_error = random.normal(0, np.sqrt(self.rule.center_variance), n_samples)
        shared = np.take_along_axis(self.rule.nodes[:, labels].T, node, axis=1)
        split = random.normal(size=shared.shape)
        draws = np.empty((len(self.rows), n_samples))
        for block in matrix_slices(
            len(draws), self.rule.inner.n_components * max(n_samples, len(_NODES))
        ):
            arms = self.rows[block]
            given = self.rule.inner.distribution(arms.given(self.rule.nodes[:, arms.label]))
            column = (
                node[position[block]] * len(arms) + np.arange(len(arms))[:, np.newaxis]
            ).ravel()
            drawn = draw_components(given.weights[:, column], 1, random)[0].ravel(), column
            means, scales = (
                each[drawn].reshape(-1, n_samples) for each in (given.means, given.scales)
            )
            draws[block] = random.normal(means + center_error * (scales > 0), scales)
            draws[block] += (arms.true_share * arms.loading)[:, np.newaxis] * shared[
                position[block]
            ]
            draws[block] += arms.shared_doubt[:, np.newaxis] * split[position[block]]
        return draws


@dataclass(frozen=True, eq=False)
class ArmsByModel:
    """The same rows, as each of several models splits them."""

    arms: tuple[Arms, ...]

    def __len__(self) -> int:
        return len(self.arms[0])

    def __getitem__(self, index: slice | Indices | Mask) -> ArmsByModel:
        return ArmsByModel(tuple(each[index] for each in self.arms))


@dataclass(frozen=True, eq=False)
class AveragedRule:
    """The mixture of several models' posteriors."""

    rules: tuple[JointRule, ...]
    weights: Array

    @property
    def n_components(self) -> int:
        return sum(rule.n_components for rule in self.rules)

    def distribution(self, rows: ArmsByModel) -> RowMixtures:
        parts = [rule.distribution(arms) for rule, arms in zip(self.rules, rows.arms, strict=True)]
        return RowMixtures.blend(parts, self.weights.tolist())


class AveragedPart(Part):
    """In each of its draws, one model holds for all rows."""

    rule: AveragedRule

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        model = random.choice(len(self.rule.weights), n_samples, p=self.rule.weights)
        draws = np.empty((len(self.rows), n_samples))
        for index in np.unique(model):
            part, chosen = JointPart(self.rule.rules[index], self.rows.arms[index]), model == index
            draws[:, chosen] = part.sample(int(chosen.sum()), random)
        return draws
