"""The changes that the state of format 3 needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from .._core.noise.p_values import PValueLimits

State = dict[str, object]


def _stated_error(state: State) -> State:
    """Only the least p-value could stand for all below it."""
    state = dict(state)
    piles = (cast(float, state["least_p_value"]),) if state.pop("is_floored") else ()
    return state | {"limits": PValueLimits(piles)}


def _with_plain_score(state: State) -> State:
    return state | {"_scores_upper_bound": False}


# For each class that has changed, what makes today's fields of the stored ones.
_CHANGES: dict[str, Callable[[State], State]] = {
    "StatedError": _stated_error,
    "Roles": lambda state: state | {"clocks": {}},
    "BaseShrinker": _with_plain_score,
    "ExponentialFamilyNEST": _with_plain_score,
    "TableShrinker": _with_plain_score,
}


def upgraded(target: type, state: State) -> State:
    """Return today's state of a class, given that of format 3."""
    for cls in target.__mro__:
        if cls.__module__.startswith("sklearn_ebshrink.") and cls.__name__ in _CHANGES:
            state = _CHANGES[cls.__name__](state)
    return state
