"""A normal prior of their own, for groups of rows that the table's prior would harm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.data.rows import Rows
from .._core.data.sampling import covering_sample, spaced_sample
from .._core.data.units import Training, Units
from .._core.mixtures.floor import DensityFloor
from .._core.mixtures.prior import MixturePrior
from .._core.regression.extremes import RowGroup, rare_groups
from .._core.regression.linear_fit import LinearFit, fit_plane, without_groups
from .._core.regression.location_scale import LocationScale
from .._core.utils.arrays import Mask
from ._bayes_rule import BayesRule, OwnPrior, group_residuals

# Fewer rows cannot show a spread. Far ones then stay at their `x`.
_LEAST_ROWS = 8
# What a rare group's own prior must add to its log-likelihood: two parameters, and many groups.
_LEAST_GAIN = 4.0
# A group with more than this share of the rows sways the fit enough to look after itself.
_MAX_SHARE = 0.1
_MAX_CHECKED_ROWS = 20_000


def fit_with_own_priors(
    fit: Callable[[LinearFit, Training], BayesRule], data: Training, *, for_rare: bool
) -> BayesRule:
    """Far groups that contradict the plane get one, and with `for_rare` so do odd rare ones."""
    table = data.rows
    linear, data = fit_plane(data)
    rule, groups = fit(linear, data), list(linear.left_out)
    if for_rare and table.covariates.shape[1] and (odd := _odd_groups(data, rule)):
        # They would widen the prior of the other rows, so it is fitted again without them.
        rest = data.once(f"without {odd}", lambda: without_groups(data, odd)[0])
        linear, rest = fit_plane(rest)
        rule, groups = fit(linear, rest), [*groups, *odd, *linear.left_out]
    members = ((group, table[group(table.covariates)]) for group in groups)
    own = (
        _own_prior(g, rows, rule.location_scale) for g, rows in members if len(rows) >= _LEAST_ROWS
    )
    return replace(rule, own_priors=tuple(own))


def _own_prior(group: RowGroup, rows: Rows, table: LocationScale) -> OwnPrior:
    rows = spaced_sample(group_residuals(group, rows, table)[0])
    linear = fit_plane(Training(rows, Units(), np.ones(len(rows), dtype=bool)))[0]
    total = linear.variance + float(np.median(rows.sigma)) ** 2
    # One standard error more, since too narrow a prior is what does harm.
    widened = replace(linear, variance=linear.variance + total * np.sqrt(2 / len(rows)))
    floor = DensityFloor.for_table(len(rows), 1.0)
    return OwnPrior(
        group, BayesRule(MixturePrior(1, 0, 1), floor, widened.location_scale(), len(rows))
    )


def _odd_groups(data: Training, rule: BayesRule) -> list[RowGroup]:
    """The rare groups that a normal prior explains better than `rule` does."""
    rows, groups = data.once("rare groups", partial(_rare_groups, data.rows))
    if not groups:
        return []
    residuals, shared, odd = rows.x - rule.location_scale(rows)[0], rule.log_density(rows), []
    for group, members in groups:
        noise = rows.sigma[members] ** 2
        weights = 1 / (noise + np.median(noise))
        squares = (residuals[members] - np.average(residuals[members], weights=weights)) ** 2
        total = noise + max(np.average(squares - noise, weights=weights**2), 0)
        own = -0.5 * (squares / total + np.log(2 * np.pi * total))
        if np.sum(own - shared[members]) > _LEAST_GAIN:
            odd.append(group)
    # If most rows are odd, the table is no majority with a few exceptions.
    in_any = np.any([group(data.rows.covariates) for group in odd], axis=0)
    return odd if in_any.mean() < 1 / 2 else []


def _rare_groups(rows: Rows) -> tuple[Rows, list[tuple[RowGroup, Mask]]]:
    """The rows that are in any group, and each group's among them."""
    rows = covering_sample(rows, _MAX_CHECKED_ROWS)
    masks = {group: group(rows.covariates) for group in rare_groups(rows.covariates)}
    masks = {
        g: mask for g, mask in masks.items() if _LEAST_ROWS <= mask.sum() <= _MAX_SHARE * len(rows)
    }
    in_any = np.any([np.zeros(len(rows), dtype=bool), *masks.values()], axis=0)
    return rows[in_any], [(group, mask[in_any]) for group, mask in masks.items()]
