"""The changes that the state of format 3 needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import cast

import numpy as np

from .._core.data.rows import Rows
from .._core.mixed.shared import SharedPosterior
from .._core.noise.p_values import PValueLimits
from .._stored import rebuilt
from ..counts import CountRule
from ..noise._experiment_scales import ExperimentScales
from ..noise._shared_variance import SharedVariance
from .around import FormerCenteredCounts, FormerRelated
from .categories import FormerCategories
from .effects import FormerEffects

State = dict[str, object]


def _stated_error(state: State) -> State:
    """Only the least p-value could stand for all below it."""
    state = dict(state)
    piles = (cast(float, state["least_p_value"]),) if state.pop("is_floored") else ()
    return state | {"limits": PValueLimits(piles)}


def _normal_guess(state: State) -> State:
    """Take the shared variance as known and as the same in all experiments, as it was."""
    state = dict(state)
    shared = SharedVariance.known(cast(float, state.pop("shared_variance")))
    return state | {"shared": shared, "scales": ExperimentScales()}


def _control_rule(state: State) -> State:
    """Make the one model that was chosen the only member of an average."""
    return {"models": (state,), "weights": np.ones(1)}


def _with_plain_score(state: State) -> State:
    return state | {"_scores_upper_bound": False}


def _with_new_columns(state: State) -> State:
    return state | {f.name: None for f in fields(Rows) if f.name not in state}


def _count_rule(state: State) -> State:
    """One that has centres is no `CountRule` of today's, and keeps the field that says so."""
    return {name: value for name, value in state.items() if name != "has_centers" or value}


def _count_shrinker(state: State) -> State:
    if not state.get("_has_centers"):
        return state
    rule = rebuilt(cast(State, state["rule_"]) | {"has_centers": False}, CountRule, 3)
    return state | {"rule_": FormerCenteredCounts(rule)}


def _table_shrinker(state: State) -> State:
    if state.get("_related"):
        state = state | {"_related": rebuilt(state["_related"], FormerRelated, 3)}
    return _with_plain_score(state)


def _adjustment(state: State) -> State:
    """It held all effects, the groups' last, with draws of their errors."""
    state = dict(state)
    effects: FormerEffects = rebuilt(state.pop("effects"), FormerEffects, 3)
    n_shared = len(cast(np.ndarray, state["average"]))
    root = effects.draws[:n_shared].astype(float) / np.sqrt(effects.draws.shape[1])
    return state | {
        "basis": effects.basis,
        "raters": tuple(effects.of_labels()[:-1]),
        "rater_variances": effects.variances[1:-2],
        "group_variance": float(effects.variances[-2]),
        "within": float(effects.variances[-1]),
        "shared": SharedPosterior(effects.means[:n_shared], root),
    }


# For each class that has changed, what makes today's fields of the stored ones.
_CHANGES: dict[str, Callable[[State], State]] = {
    "StatedError": _stated_error,
    "NormalGuess": _normal_guess,
    "ControlRule": _control_rule,
    "Roles": lambda state: state | {"clocks": {}},
    "ShrinkageEncoder": lambda state: state | {"_former": FormerCategories()},
    "BaseShrinker": _with_plain_score,
    "ExponentialFamilyNEST": _with_plain_score,
    "TableShrinker": _table_shrinker,
    "Rows": _with_new_columns,
    "CountRule": _count_rule,
    "AutoCountShrinker": _count_shrinker,
    "Adjustment": _adjustment,
}


def fields_of(target: type, state: State) -> State | None:
    """Return today's fields of a dataclass, or None if the state is that of another.

    Format 3 has no tags, so only the names of its fields tell the members of a union apart.
    """
    state = upgraded(target, state)
    return state if state.keys() == {field.name for field in fields(target)} else None


def upgraded(target: type, state: State) -> State:
    """Return today's state of a class, given that of format 3."""
    for cls in target.__mro__:
        if cls.__module__.startswith("sklearn_ebshrink.") and cls.__name__ in _CHANGES:
            state = _CHANGES[cls.__name__](state)
    return state
