"""What is kept of a solved mixed model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._stored import Stored
from ..data.rows import Centers
from ..mixed.local import row_products
from ..mixed.shared import SharedPosterior
from ..utils.arrays import Array, Indices
from .model import ModelRows, Variances, WorkingRows
from .positions import with_levels
from .relations import Groups
from .scores import Scores


@dataclass(frozen=True, eq=False)
class GroupEffects(Stored):
    """The posterior of the effects of one column of labels."""

    column: int
    levels: Indices
    means: Array
    sds: Array


@dataclass(frozen=True, eq=False)
class Solved:
    centers: Centers  # of each row from the others, about an origin of zero
    working: WorkingRows
    variances: Variances
    shared: SharedPosterior
    effects: dict[Groups, GroupEffects]

    @classmethod
    def of(cls, scores: Scores) -> Self:
        model, groups = scores.model, (r for r in scores.formula.relations if isinstance(r, Groups))
        effects = {each: _effects(scores, each) for each in groups}
        return cls(
            centers_of(scores), model.working, model.variances, scores.solution.shared, effects
        )

    @classmethod
    def joined(
        cls, parts: Sequence[Self], rows: Sequence[ModelRows], positions: Sequence[Indices]
    ) -> Self:
        """Join the solutions for sets of whole blocks, whose `rows` lie at these `positions`."""
        table, first = np.empty((6, sum(map(len, positions)))), parts[0]
        for part, place in zip(parts, positions, strict=True):
            table[:, place] = [*vars(part.centers).values(), *vars(part.working).values()]
        effects = dict(first.effects)
        for each in effects.keys() & set(rows[0].formula.local):
            columns = np.hstack(
                [[e.levels, e.means, e.sds] for e in (part.effects[each] for part in parts)]
            )
            effects[each] = GroupEffects(
                each.column, each.levels, *columns[1:, columns[0].argsort()]
            )
        variances = joined_variances([part.variances for part in parts], rows)
        return cls(Centers(*table[:3]), WorkingRows(*table[3:]), variances, first.shared, effects)


def centers_of(scores: Scores) -> Centers:
    """Return each row's centre from the other rows."""
    mean, variance = scores.solution.from_other_rows()
    return Centers(mean, variance + scores.model.unseen, scores.model.inner_scale)


def joined_variances(parts: Sequence[Variances], rows: Sequence[ModelRows]) -> Variances:
    """Return the variances in which each local level has what its own part gives it."""
    formula, excess, factors = rows[0].formula, list(parts[0].excess), parts[0].factors
    for part, own in zip(parts, rows, strict=True):
        for relation, (levels, _) in zip(formula.local, own.present, strict=True):
            if isinstance(relation, Groups) and len(
                part.excess[index := formula.relations.index(relation)]
            ):
                excess[index] = with_levels(excess[index], levels, part.excess[index][levels], 0.0)
        if len(part.factors):
            factors = with_levels(
                factors, own.present[0].levels, part.factors[own.present[0].levels], 1.0
            )
    return replace(parts[0], excess=tuple(excess), factors=factors)


def _effects(scores: Scores, relation: Groups) -> GroupEffects:
    means, formula = scores.effects(relation), scores.formula
    if relation not in formula.local:
        root = scores.solution.shared.root[scores.model.columns_of[relation]]
        return GroupEffects(
            relation.column, relation.levels, means, np.sqrt(row_products(root, root))
        )
    levels = scores.model.rows.present[formula.local.index(relation)].levels
    sds = np.sqrt(scores.solution.errors.effects[formula.relations.index(relation)])
    has_label = levels <= relation.levels[-1]
    return GroupEffects(relation.column, levels[has_label], means[has_label], sds[has_label])
