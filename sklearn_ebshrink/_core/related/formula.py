"""The terms of a table's mixed model, how they are solved, and their parameters' priors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import expit

from ..._stored import Stored
from ..regression.least_squares import Basis
from ..utils.arrays import Array, Indices
from .positions import Positions
from .relations import (
    Correlated,
    CovariateCurve,
    DenseRelation,
    Field,
    Groups,
    LatticeField,
    Relation,
    SeriesPath,
    SizeCurve,
    Slopes,
    SparseRelation,
    distinct_sites,
)
from .sizes import Sizes

# Shared effects are solved exactly up to this number, and while the rows times the effects, and
# times their square, stay under these. One solve then takes about a second, or a few at most.
_MAX_EXACT_EFFECTS, _MAX_EXACT_ENTRIES, _MAX_EXACT_WORK = 1500, 1e8, 4e9
# A variance `v`, in units of the table's, has the log prior `a log v - (a + b) log(1 + v /
# ceiling)` for its log. That keeps it off zero, where intervals would be too short, and finite with
# few levels.
BOUNDARY_POWER, _TAIL_POWER, _CEILING = 0.15, 0.25, 100.0
# The prior precision of a power of the size. A power of one makes a scale follow the standard
# error.
_POWER_PRECISION = 4.0
# A range starts at one step. From there it grows if the signal is slow, but one that started long
# would not see a fast signal.
_FIRST_LOG_RANGE = 0.0
# Fewer distinct values of a covariate cannot show a curve.
_LEAST_VALUES = 4
# Sizes that differ by less than this are equal.
_EQUAL_SIZES = 1e-9


@dataclass(frozen=True)
class RelatedRoles:
    """What the columns of :class:`Positions` mean. In the coordinates, time precedes place."""

    groups: Sequence[Hashable]  # a name for each column of labels
    has_series: bool = False  # whether the first of those is a series, and the last its period
    time: Hashable = None
    location: Hashable = None


@dataclass(frozen=True, eq=False)
class Formula(Stored):
    """The parameters are each relation's log variance and shape, the own log variance, and powers.

    With `sizes`, a term's scale is ``exp(sizes.split(at) @ powers)``. The first two powers are
    those of what varies within a unit: its path, its slope and each row's own part. The last two
    are those of all other relations.
    """

    basis: Basis
    path: SeriesPath | None
    local: tuple[Slopes | Groups, ...]  # from the finest to the coarsest
    dense: tuple[DenseRelation, ...]
    sparse: tuple[SparseRelation, ...]
    sizes: Sizes | None
    is_exact: bool

    @classmethod
    def of(
        cls, roles: RelatedRoles, at: Positions, size_may_predict: bool = True
    ) -> tuple[Self, Positions]:
        """Make local as many terms as nest, starting with the series or the finest groups.

        Also return the positions with their typical sizes.
        """
        groups = [Groups.of(name, at, column) for column, name in enumerate(roles.groups)]
        groups = [each for each in groups if _can_be_told_apart(each, at)]
        times = (
            distinct_sites(at.coordinates[:, :1]) if roles.time is not None else np.empty((0, 1))
        )
        path, nest = _local_structure(roles, groups, len(times), at)
        slopes, dense = list[Slopes](), list[DenseRelation]()
        fields: dict[tuple[int, ...], tuple[str, Array]] = {}
        if path and nest:
            slopes.append(Slopes.of(f"{roles.time} (a series' own slope)", at, 0))
        if len(times) > 1:
            dense.append(Slopes.of(f"{roles.time} (common slope)", at, None))
            if nest or not path:
                fields[(0,)] = f"{roles.time} (common path)", times
        if roles.location is not None:
            axes = (at.coordinates.shape[1] - 2, at.coordinates.shape[1] - 1)
            if len(places := distinct_sites(at.coordinates[:, axes])) > 1:
                fields[axes] = str(roles.location), places

        sizes, known = None, at.size[~np.isnan(at.size)]
        if len(known) and np.ptp(known) > _EQUAL_SIZES:
            unit = path.column if path else nest[0].column if nest else None
            sizes, at = Sizes.of(at, unit, in_time=bool(path))
            dense += [SizeCurve(None, sizes)] * size_may_predict
        curves = (CovariateCurve.of(at, column) for column in range(at.covariates.shape[1]))
        dense += [curve for curve in curves if len(curve.quantiles) >= _LEAST_VALUES]

        crossed, basis = [each for each in groups if each not in nest], Basis.of(at.covariates)
        n_effects = sum(len(each.levels) for each in crossed) + basis.size
        is_exact = suits_exact_solve(len(at), n_effects + sum(len(s) for _, s in fields.values()))
        is_exact |= not (crossed or fields)
        field = Field if is_exact else LatticeField
        sparse = (
            *crossed,
            *(field.of(name, axes, sites) for axes, (name, sites) in fields.items()),
        )
        return cls(basis, path, (*slopes, *nest), tuple(dense), sparse, sizes, is_exact), at

    @property
    def shared(self) -> tuple[DenseRelation | SparseRelation, ...]:
        return (*self.dense, *self.sparse)

    @property
    def relations(self) -> tuple[Relation, ...]:
        return (*([self.path] if self.path else []), *self.local, *self.shared)

    @property
    def unit(self) -> int | None:
        """The column of the series, or else of the finest groups."""
        return self.local[0].column if self.local else None

    @property
    def slots(self) -> dict[Relation, slice]:
        """Where each relation's parameters lie."""
        ends = np.cumsum([0, *(1 + len(each.shape_prior()[0]) for each in self.relations)])
        return dict(zip(self.relations, (slice(*pair) for pair in pairwise(ends)), strict=True))

    @property
    def variance_positions(self) -> Indices:
        """Where each relation's log variance lies, and last the own one."""
        slots = self.slots.values()
        return np.array([*(slot.start for slot in slots), max([0, *(slot.stop for slot in slots)])])

    @property
    def outer_power_positions(self) -> Indices:
        """Where the last two powers lie, if there are any."""
        return self.variance_positions[-1] + np.arange(3, 5 if self.sizes else 3)

    def start(self) -> Array:
        """Return the parameters that share half of the table's variance evenly."""
        parameters = self._normal_prior()[0]
        parameters[self.variance_positions] = -np.log(2 * len(self.variance_positions))
        for relation, slot in self.slots.items():
            if isinstance(relation, Correlated):
                parameters[slot.start + 1] = _FIRST_LOG_RANGE
        return parameters

    def prior_derivatives(self, parameters: Array) -> tuple[Array, Array]:
        """Return the gradient of the log prior, and the diagonal of its information."""
        (mean, information), logs = self._normal_prior(), self.variance_positions
        gradient, tail = (
            information * (mean - parameters),
            expit(parameters[logs] - np.log(_CEILING)),
        )
        gradient[logs] = BOUNDARY_POWER - (BOUNDARY_POWER + _TAIL_POWER) * tail
        # Near zero the likelihood's curvature equals its slope, which at the mode is the prior's.
        information[logs] = BOUNDARY_POWER
        return gradient, information

    def _normal_prior(self) -> tuple[Array, Array]:
        """Return the means and the precisions of the parameters, with zeros for the variances."""
        parts = [np.insert(np.array(each.shape_prior()), 0, 0, axis=1) for each in self.relations]
        powers = np.outer([0, _POWER_PRECISION], np.ones(4 * bool(self.sizes)))
        mean, precision = np.hstack([*parts, np.zeros((2, 1)), powers])
        return mean, precision


def suits_exact_solve(n_rows: int, n_effects: int) -> bool:
    limits = _MAX_EXACT_EFFECTS, _MAX_EXACT_ENTRIES / n_rows, np.sqrt(_MAX_EXACT_WORK / n_rows)
    return bool(n_effects <= min(limits))


def _can_be_told_apart(groups: Groups, at: Positions) -> bool:
    """Return whether the effects differ from an intercept, and from the rows' own parts."""
    return 1 < len(groups.levels) < int(np.sum(at.labels[:, groups.column] >= 0))


def _local_structure(
    roles: RelatedRoles, groups: list[Groups], n_times: int, at: Positions
) -> tuple[SeriesPath | None, list[Groups]]:
    """Return any path that is solved locally, and the groups that nest around it."""
    # Names break a tie, so that the order of the columns does not.
    groups = sorted(groups, key=lambda each: (-len(each.levels), str(each.name)))
    series = [each for each in groups if each.column == 0 and roles.has_series]
    path = SeriesPath.of(f"{roles.time} (a series' own path)", at, 0) if series else None
    if not path and n_times > (len(groups[0].levels) if groups else 1):
        return SeriesPath.of(f"{roles.time} (common path)", at, None), []
    nest = series if path else groups[:1]
    for candidate in groups:
        if candidate not in nest and _nests(
            at.labels[:, nest[-1].column], at.labels[:, candidate.column]
        ):
            nest.append(candidate)
    return path, nest


def _nests(fine: Indices, coarse: Indices) -> bool:
    """Return whether all rows with one `fine` label have the same `coarse` one."""
    parent = np.empty(fine.max() + 2, np.intp)
    parent[fine] = coarse
    return bool(np.all((parent[fine] == coarse) | (fine < 0)))
