"""The stored format: plain state, under the names of the public classes and of a few more.

A pickle names this module and no other of the package, so it must never move, and every other
private file and class may. A private dataclass is stored as a dict of its fields, and the type
hint of the attribute that holds it says how to rebuild it. If the hint is a union, a tag says
which.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from datetime import tzinfo
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from inspect import get_annotations
from itertools import cycle
from operator import is_
from types import UnionType
from typing import Any, Self, SupportsIndex, TypeVar, Union, cast, get_args, get_origin

import numpy as np

# Raise it in a release that stores anything new, so that earlier releases refuse its files.
FORMAT_VERSION = 4
# From this format on, private dataclasses are stored as dicts.
_FIRST_PLAIN_FORMAT = 3
# From this format on, where a hint allows several dataclasses, the dict says under this key which.
_FIRST_TAGGED_FORMAT, _TAG = 4, "_class"
_PACKAGE = "sklearn_ebshrink"
_PUBLIC_MODULES = (_PACKAGE, f"{_PACKAGE}.preprocessing")
# The stored names that are not public, and their modules. Edit a module freely, but never a name.
PRIVATE_CLASSES = {
    "UserUnits": "_core.data.rows",
    "Normal": "_core.likelihoods.base",
    "Student": "_core.likelihoods.student",
    "BetaMixture": "counts._conjugate",
    "GammaMixture": "counts._conjugate",
}
# What rebuilds each kind of label that pandas has.
_LABEL_PARTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Interval": lambda a: {"left": a.left, "right": a.right, "closed": a.closed},
    "Period": lambda a: {"ordinal": a.ordinal, "freq": a.freqstr},
    "Timestamp": lambda a: {"ts_input": a.isoformat()} | _named_zone(a.tzinfo),
    "Timedelta": lambda a: {"value": a.isoformat()},
}


class Stored:
    """Pickles as plain state, and migrates the state of earlier formats when it is opened."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if (name := stored_name(type(self))) is None:  # a user's subclass, under its own name
            return super().__reduce_ex__(protocol)
        return new, (name,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state, hints = cast(Any, super().__getstate__() or {}), _hints(cast(type, type(self)))
        plain = {name: _plain(value, hints.get(name)) for name, value in state.items()}
        return plain | {"_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, hints = dict(state), _hints(cast(type, type(self)))
        version = state.pop("_format_version", 1)  # format 1 marked estimators only
        if version > FORMAT_VERSION:
            raise _from_later_release(type(self).__name__)
        if version < _FIRST_PLAIN_FORMAT:
            state = _legacy().migrated(self, state)
        else:
            state = {n: rebuilt(value, hints.get(n), version) for n, value in state.items()}
        if version < FORMAT_VERSION:
            state = _legacy().upgraded(type(self), state)
        # Frozen dataclasses refuse setattr.
        getattr(super(), "__setstate__", vars(self).update)(state)

    def __copy__(self) -> Self:
        return _with_fields(type(self), vars(self))


def new(name: str) -> Any:
    """An empty object of a stored class. Pickles call this, so it keeps its name."""
    if (cls := _classes().get(name) or _legacy().old_class(name)) is None:
        raise _from_later_release(name)
    return object.__new__(cls)


def label(kind: str, parts: dict[str, Any], text: str) -> Any:
    """One of pandas' labels, or its text if there is no pandas. Pickles call this too."""
    if not find_spec("pandas"):
        return text
    if kind == "Interval" and (zone := getattr(parts["left"], "tzinfo", None)):
        # A zone that was stored as an offset differs between the ends of summer time.
        parts = parts | {"right": parts["right"].tz_convert(zone)}
    return getattr(import_module("pandas"), kind)(**parts)


def _named_zone(zone: tzinfo | None) -> dict[str, str]:
    """Return the argument that gives a timestamp this zone, if zoneinfo or pytz has its name."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return {"tz": name} if name else {}


def stored_name(cls: type) -> str | None:
    if cls.__module__.startswith(f"{_PACKAGE}._legacy."):
        return cls.__name__
    return cls.__name__ if _classes().get(cls.__name__) is cls else None


def install_old_names() -> None:
    _legacy().install_old_names()


def _legacy() -> Any:
    return import_module(f"{_PACKAGE}._legacy")


@cache
def _classes() -> dict[str, type]:
    homes = {name: import_module(f"{_PACKAGE}.{path}") for name, path in PRIVATE_CLASSES.items()}
    for module in map(import_module, _PUBLIC_MODULES):
        homes |= dict.fromkeys(module.__all__, module)
    found = {name: getattr(module, name) for name, module in homes.items()}
    return {name: c for name, c in found.items() if isinstance(c, type) and issubclass(c, Stored)}


@cache
def _hints(cls: type) -> dict[str, Any]:
    """Those of our own classes, since a user's need not be resolvable."""
    hints: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith(f"{_PACKAGE}."):
            hints |= get_annotations(base, eval_str=True)
    return hints


def _options(hint: Any) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each type that a hint allows, with its arguments."""
    for option in get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]:
        yield get_origin(option) or option, get_args(option)


def _field_hints(cls: type, arguments: tuple[Any, ...]) -> dict[str, Any]:
    """A generic dataclass has one type variable, which `arguments` fills in."""
    hints = {field.name: _hints(cls)[field.name] for field in fields(cls)}
    filled = {n: h[arguments] for n, h in hints.items() if get_origin(h) and h.__parameters__}
    return {n: arguments[0] if isinstance(h, TypeVar) else h for n, h in hints.items()} | filled


def _map_items(function: Callable[[Any, Any], Any], items: Any, hint: Any) -> Any:
    hints = next((arguments for cls, arguments in _options(hint) if cls is type(items)), (None,))
    results = list(map(function, items, cycle(each for each in hints if each is not ...)))
    # What needs no change stays the same object, as a parameter must.
    return items if all(map(is_, results, items)) else type(items)(results)


def _plain(value: Any, hint: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return _map_items(_plain, value, hint)
    if kind is dict and (keys := _plain(names := list(value), None)) is not names:
        return dict(zip(keys, value.values(), strict=True))
    if kind is np.ndarray and value.dtype == object and value.ndim == 1:
        return np.fromiter(_plain(list(value), None), object, len(value))
    if kind.__name__ in _LABEL_PARTS and kind.__module__.startswith("pandas"):
        parts = {
            name: _plain(part, None) for name, part in _LABEL_PARTS[kind.__name__](value).items()
        }
        return Label.stand_in(kind.__name__, parts, str(value))
    if isinstance(value, Stored) and is_dataclass(kind) and stored_name(kind) is None:
        options = dict(_dataclass_options(hint))
        if kind in options:
            hints = _field_hints(kind, options[kind])
            state = {name: _plain(getattr(value, name), each) for name, each in hints.items()}
            return state | {_TAG: _tag(kind)} if len(options) > 1 else state
    return value


def rebuilt(value: Any, hint: Any, version: int) -> Any:
    """Return a stored value with its dicts turned back into the dataclasses that `hint` allows."""
    if hint is not None and type(value) in (list, tuple):
        return _map_items(partial(rebuilt, version=version), value, hint)
    for cls, arguments in _dataclass_options(hint) if type(value) is dict else ():
        if version < _FIRST_TAGGED_FORMAT:
            state = _legacy().fields_of(cls, value)
        else:
            state = value if value.get(_TAG, _tag(cls)) == _tag(cls) else None
        if state is not None:
            hints = _field_hints(cls, arguments)
            return _with_fields(cls, {n: rebuilt(state[n], h, version) for n, h in hints.items()})
    return value


def _dataclass_options(hint: Any) -> Iterator[tuple[type, tuple[Any, ...]]]:
    return (
        (cls, rest) for cls, rest in _options(hint) if isinstance(cls, type) and is_dataclass(cls)
    )


def _tag(cls: type) -> str:
    """Return what marks a member of a union. A class that is renamed keeps it in `stored_as`."""
    return vars(cls).get("stored_as", cls.__name__.lower())


def _with_fields(cls: type, values: dict[str, Any]) -> Any:
    result: Any = object.__new__(cls)
    vars(result).update(values)
    return result


class Label:
    """Stands for one of pandas' labels in a stored state. Pickles name it, so it keeps its name.

    Calling the class gives the label itself, since that is all that pickle and skops have in
    common: both rebuild an object whose ``__reduce__`` names its own class by calling that class.
    """

    arguments: tuple[str, dict[str, object], str]

    def __new__(cls, kind: str, parts: dict[str, object], text: str) -> Self:
        return label(kind, parts, text)

    @classmethod
    def stand_in(cls, kind: str, parts: dict[str, object], text: str) -> Self:
        return _with_fields(cls, {"arguments": (kind, parts, text)})

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), self.arguments


def _from_later_release(name: str) -> ValueError:
    return ValueError(
        f"This {name} was stored by a later release of sklearn-ebshrink. Upgrade to open it."
    )
