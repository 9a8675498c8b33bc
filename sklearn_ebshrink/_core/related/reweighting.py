"""Letting rows, levels and units depart from the normal model with common variances.

An outlying row or level gets just enough variance to lie at a limit, so it counts less for its
relatives. Each unit's inner variances get a factor, whose prior is a scaled inverse chi-squared.
All of these change smoothly with the data, and normal data leave them nearly alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, softmax

from ..utils.arrays import Array
from .model import Variances, WorkingRows
from .observations import Observations, Working
from .positions import by_level, with_levels
from .relations import Groups
from .scores import Evidence, Scores

# A row or a level counts only up to this many standard deviations from what the others predict.
_LIMIT = 3.0
# Far beyond this many, a row is to blame for its distance, however vague its centre is.
_WILD = 15.0
# Two rows that contradict each other would take turns at being the outlier, without damping.
_DAMPING = 0.7
# One over the degrees of freedom of the factors' prior, and the prior weight of each such value.
# Half of that weight says that all units are alike.
_DISPERSIONS = np.append(1e-5, np.geomspace(0.02, 2, 14))
_DISPERSION_WEIGHTS = np.append(14.0, np.ones(14))


@dataclass(frozen=True, eq=False)
class Reweighted:
    working: WorkingRows
    variances: Variances
    dispersion: float
    change: Array  # roughly how far this moves each row's posterior, in standard deviations


@dataclass(frozen=True, eq=False)
class Reweighting:
    """`freedom` says how far units may differ in scale, from zero to one."""

    observations: Observations
    origin: float
    freedom: float

    def __getitem__(self, rows: np.ndarray) -> Reweighting:
        return replace(self, observations=self.observations[rows])

    def __call__(self, scores: Scores, dispersion: float | None = None) -> Reweighted:
        """Take one step. Without a `dispersion` of the units' factors, estimate that too."""
        model = scores.model
        working, change, log_excess = self._rows(scores)
        excess = list(model.variances.excess)
        for index, relation in enumerate(model.formula.relations):
            if isinstance(relation, Groups) and (scores.solver or relation in model.formula.local):
                excess[index], moved = _outlying_levels(scores, relation)
                change += moved
        variances = replace(model.variances, excess=tuple(excess))
        if model.formula.local and self.freedom:
            units = model.rows.present[0]
            old = by_level(variances.factors, units.levels, 1.0)
            new, dispersion = self._unit_factors(scores, old, log_excess, dispersion)
            variances = replace(
                variances, factors=with_levels(variances.factors, units.levels, new, 1.0)
            )
            change += np.abs(np.log(new / old))[units.of_row] / 2
        return Reweighted(working, variances, dispersion or 0.0, change)

    def _rows(self, scores: Scores) -> tuple[WorkingRows, Array, Array]:
        """Return the new working rows, how far they move, and the log excess that each nears.

        Where the centre is the vaguer, as at the end of a series, a far row is news and still
        counts.
        """
        model, last = scores.model, scores.model.working
        mean, variance = scores.solution.from_other_rows()
        (x, noise), squares = self.observations.renewed(
            Working(self.origin + last.x, last.noise),
            self.origin + mean,
            variance + model.own + model.unseen,
        )
        own_share = (noise + model.own) / (noise + model.own + variance)
        blame = own_share ** (1 / (1 + squares / _WILD**2))
        wanted = np.log1p(blame * np.maximum(squares / _LIMIT**2 - 1, 0))
        before = np.log1p(last.excess)
        step = _DAMPING * (wanted - before)
        working = WorkingRows(x - self.origin, noise, np.expm1(before + step))
        step += np.log((noise + model.own) / (last.noise + model.own))
        shift = np.abs(step * scores.solution.residuals) + np.abs(working.x - last.x)
        return working, np.abs(step) / 2 + shift * np.sqrt(model.weights), wanted

    def _unit_factors(
        self, scores: Scores, factors: Array, log_excess: Array, dispersion: float | None
    ) -> tuple[Array, float]:
        """Return each unit's ``(df + squares) / (df + leverage)``, as in limma, and ``1 / df``.

        An outlier counts the less the further out it lies, or one wild row would set its unit's
        scale.
        """
        rows, weights = scores.model.rows, np.exp(-log_excess / 2)
        unit = rows.present[0].of_row
        still_to_lose = np.minimum((1 + scores.model.working.excess) * weights**2, 1)
        squares = factors * np.bincount(unit, weights * still_to_lose * scores.inner.squares).clip(
            0
        )
        leverage = np.bincount(unit, weights * scores.inner.leverage).clip(0)
        if dispersion is not None:
            return (1 + dispersion * squares) / (1 + dispersion * leverage), dispersion
        dispersion = self.freedom * _dispersion(Evidence(squares, leverage))
        sizes = np.zeros((len(factors), min(rows.sizes.shape[1], 1)))
        sizes[unit] = rows.sizes[:, :1]
        return _without_trend(
            (1 + dispersion * squares) / (1 + dispersion * leverage), sizes
        ), dispersion


def _outlying_levels(scores: Scores, relation: Groups) -> tuple[Array, Array | float]:
    """Return each level's excess variance, and how far the step moves each row."""
    model, levels = scores.model, scores.of_levels(relation)
    before = np.log1p(levels.excess)
    step = _DAMPING * (np.log(np.maximum(levels.squared_z / _LIMIT**2, 1)) - before)
    excess, change = np.expm1(before + step), np.abs(step) * np.sqrt(levels.reliability)
    if relation not in model.formula.local:
        return excess, float(np.sqrt(np.mean(change**2)))
    present = model.rows.present[model.formula.local.index(relation)]
    return with_levels(model.excess_of[relation], present.levels, excess, 0.0), change[
        present.of_row
    ]


def _dispersion(evidence: Evidence) -> float:
    """Return the posterior mean of one over the degrees of freedom of the units' factors.

    A unit's sum of squares is taken as its factor times a chi-squared on its leverage, which makes
    their ratio an F.
    """
    half_df, squares, leverage = 0.5 / _DISPERSIONS[:, np.newaxis], *(each / 2 for each in evidence)
    logs = gammaln(half_df + leverage) - gammaln(half_df) - leverage * np.log(half_df)
    logs -= (half_df + leverage) * np.log1p(squares / half_df)
    return float(softmax(logs.sum(axis=1) + np.log(_DISPERSION_WEIGHTS)) @ _DISPERSIONS)


def _without_trend(factors: Array, sizes: Array) -> Array:
    """Take out of the factors what the variances and the powers can hold.

    At the joint mode, ``1 - 1 / factors`` is orthogonal to a constant and to the units' sizes. A
    Newton step toward that saves the many steps in which the two would trade places.
    """
    design = np.column_stack([np.ones(len(factors)), sizes])
    gram = (design.T / factors) @ design + np.diag([0, *np.ones(sizes.shape[1])])
    step = np.linalg.solve(gram, design.T @ (1 - 1 / factors))
    return factors * np.exp(-np.clip(design @ step, -1, 1))
