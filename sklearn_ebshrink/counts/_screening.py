"""What is wrong with the covariates of a count table: those that leak, and far values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.data.rows import Rows, zeroed
from .._core.regression.extremes import RowGroup, far_groups
from .._core.regression.linear_fit import contradicting_groups
from .._core.utils.arrays import Array
from .._stored import Stored
from ._candidates import merged
from ._conjugate import ConjugateMixture
from ._links import Link
from ._trend_fit import TrendFit

# Counts that vary this many standard errors less than their noise contradict the model.
_UNDERDISPERSED = -5


@dataclass(frozen=True, eq=False)
class Recoding(Stored):
    """Leaking covariates become zero. A far group gets a typical value, and a column of its own."""

    leaking: tuple[int, ...]
    groups: tuple[RowGroup, ...]
    typical: Array

    def __call__(self, covariates: Array) -> Array:
        covariates = zeroed(covariates, self.leaking)
        if not self.groups:
            return covariates
        members = [group(covariates) for group in self.groups]
        recoded = np.column_stack([covariates, *members])
        for group, rows in zip(self.groups, members, strict=True):
            recoded[np.ix_(rows, group.columns)] = self.typical[group.columns]
        return recoded


def recoding_for(link: Link, rows: Rows, leaking: list[int]) -> Recoding:
    """Far groups are judged against the other rows by a normal approximation."""
    (count, size), covariates = rows.counts, zeroed(rows.covariates, tuple(leaking))
    if groups := far_groups(covariates):
        location = link.location(count, size)
        noise = link.variance(link.rate(location), size) ** -0.5
        groups = contradicting_groups(Rows(location, noise, covariates), groups)
    if not groups:
        return Recoding(tuple(leaking), (), np.empty(0))
    near = ~np.any([group(covariates) for group in groups], axis=0)
    return Recoding(tuple(leaking), tuple(groups), covariates[near].mean(axis=0))


def is_underdispersed(
    link: Link, rows: Rows, outliers: ConjugateMixture, columns: Sequence[int]
) -> bool:
    """Whether the counts vary less than their noise, given some of the covariates."""
    fit = TrendFit(link, merged(replace(rows, covariates=rows.covariates[:, columns])), outliers)
    fit.fit_line(with_covariates=True)
    fit.fit_location_curves()
    return fit.dispersion_z_score() < _UNDERDISPERSED


def leaking_covariates(leaks: Callable[[Sequence[int]], bool], n_covariates: int) -> list[int]:
    """Those at fault in a table that is underdispersed. None is, if it is so without them too."""
    if n_covariates == 0 or leaks([]):
        return []
    if alone := [column for column in range(n_covariates) if leaks([column])]:
        return alone
    # They leak only together, so take them in turn and refuse each one that completes a leak.
    kept: list[int] = []
    for column in range(n_covariates):
        if not leaks([*kept, column]):
            kept.append(column)
    return [column for column in range(n_covariates) if column not in kept]
