"""What is kept of a solved mixed model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._stored import Stored
from ..data.rows import Centers
from ..mixed.shared import SharedPosterior
from ..utils.arrays import Array, Indices
from .formula import Formula
from .model import MixedModel, Variances, WorkingRows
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


class Place(NamedTuple):
    """Where a part's rows lie in the whole table, and its levels among all, for each local term."""

    rows: Indices
    levels: list[Indices]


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
    def joined(cls, formula: Formula, parts: Sequence[Self], places: Sequence[Place]) -> Self:
        """Join the solutions for sets of whole blocks."""
        table, first = np.empty((6, sum(len(place.rows) for place in places))), parts[0]
        for part, place in zip(parts, places, strict=True):
            table[:, place.rows] = [*vars(part.centers).values(), *vars(part.working).values()]
        effects, excess = dict(first.effects), list(first.variances.excess)
        factors: Array = np.empty(0)
        for term, relation in enumerate(formula.local):
            levels = np.concatenate([place.levels[term] for place in places])
            if term == 0 and len(first.variances.factors):
                factors = with_levels(
                    factors, levels, np.concatenate([p.variances.factors for p in parts]), 1.0
                )
            if not isinstance(relation, Groups):
                continue
            if len(excess[index := formula.relations.index(relation)]):
                values = np.concatenate([part.variances.excess[index] for part in parts])
                excess[index] = with_levels(np.empty(0), levels, values, 0.0)
            columns = np.hstack(
                [[e.levels, e.means, e.sds] for e in (p.effects[relation] for p in parts)]
            )
            effects[relation] = GroupEffects(
                relation.column, relation.levels, *columns[1:, columns[0].argsort()]
            )
        variances = replace(first.variances, excess=tuple(excess), factors=factors)
        return cls(Centers(*table[:3]), WorkingRows(*table[3:]), variances, first.shared, effects)


def centers_of(scores: Scores) -> Centers:
    """Return each row's centre from the other rows."""
    mean, variance = scores.solution.from_other_rows()
    return Centers(mean, variance + scores.model.unseen, scores.model.inner_scale)


def shared_effects(relation: Groups, model: MixedModel, shared: SharedPosterior) -> GroupEffects:
    """Return the effects of groups that are among the shared ones."""
    means, root = (each[model.columns_of[relation]] for each in (shared.means, shared.root))
    return GroupEffects(relation.column, relation.levels, means, np.linalg.norm(root, axis=1))


def _effects(scores: Scores, relation: Groups) -> GroupEffects:
    means, formula = scores.effects(relation), scores.formula
    if relation not in formula.local:
        return shared_effects(relation, scores.model, scores.solution.shared)
    levels = np.empty(len(means), np.intp)
    rows = scores.model.rows
    levels[rows.present[formula.local.index(relation)].of_row] = rows.at.label(relation.column)
    sds = np.sqrt(scores.solution.errors.effects[formula.relations.index(relation)])
    has_label = levels >= 0
    return GroupEffects(relation.column, levels[has_label], means[has_label], sds[has_label])
