"""Errors and warnings in terms of the user's columns and roles."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.data.table import with_labels
from .._core.noise.check import check_name, is_misnamed_variance
from ._frames import read_columns
from ._reading import Reader
from ._roles import FAMILIES, Roles

# The estimators' advice names classes. This says how to reach each through the roles.
_ROLES_FOR = {
    "StabilizedShrinker": "n=",
    "ModeratedShrinker": "df=",
    "AutoCountShrinker": "successes= with trials=, or events= with exposure=",
}
_ADVICE = {
    "Drop it from X": "Drop it from covariates=",
    "Put the sample sizes or exposures in column 2, and covariates after it": "Check n=",
}
# Counts that were computed from rates miss a whole number by less than this.
_ROUNDING = 0.05
# Events that are shared out, as halves or thirds, take up to this many values under 1.
_FEW_FRACTIONS = 3
# The levels of one covariate are several columns of the array.
_REPEATED_COLUMN = re.compile(r"([Cc](olumn '[^']*'))(, together with c\2)+")


@contextmanager
def in_users_terms(reader: Reader) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if (message := with_labels(str(error), reader.labels)) == str(error):
            raise
        raise ValueError(message) from error


def reworded(message: str, reader: Reader) -> str:
    advice = message.partition(":")[2]
    roles = [
        role
        for name, role in _ROLES_FOR.items()
        if name in advice and role.partition("=")[0] not in reader.roles
    ]
    for of_arrays, of_tables in _ADVICE.items():
        message = message.replace(of_arrays, of_tables)
    message = _REPEATED_COLUMN.sub(r"\1", with_labels(message, reader.labels))
    return message + f" Here, name {'; or '.join(roles)}." * bool(roles)


def describe_leak(names: tuple[Any, ...], roles: Roles) -> str:
    first, *others = map(repr, names)
    subject = first + (f", together with {' and '.join(others)}," if others else "")
    may_be_size = roles.form == "estimate" and "n" not in roles and "df" not in roles
    return (
        f"Column {subject} carries the noise of the estimates or of their errors, as a test "
        f"statistic, a rate or a bin of them would, so the fit leaves {'them' if others else 'it'} "
        "out. A covariate must be known without the data behind the estimates. If that is so, the "
        "noise is overstated."
    ) + " A sample size belongs in n=." * may_be_size


def doubts_about_roles(roles: Roles, data: Any) -> list[str]:
    """Signs that a column is not what its role says."""
    doubts = [
        f"Column {name!r} is named like a variance or a p-value, but se= reads it as a standard "
        "error. For a variance, name it in variance=."
        for name in roles.names.get("se", ())
        if check_name([None, name])
    ]
    doubts += [
        f"Column {name!r} is named like a standard error or a p-value, but variance= reads it as "
        "a variance. For a standard error, name it in se=."
        for name in roles.names.get("variance", ())
        if is_misnamed_variance(name)
    ]
    return doubts + (_doubts_about_counts(roles, data) if roles.form in FAMILIES else [])


def _doubts_about_counts(roles: Roles, data: Any) -> list[str]:
    (column,) = read_columns(data, roles.measured).values()
    counts = np.nan_to_num(column.numbers(), posinf=0, neginf=0)
    is_fraction = np.abs(counts - np.rint(counts)) > _ROUNDING * np.minimum(np.abs(counts), 1)
    fix = "If they are rates, multiply them by the trials or exposure."
    if not (counts > 1).any() and len(np.unique(counts[is_fraction])) > _FEW_FRACTIONS:
        column.reject(is_fraction, "no count", f"None is above 1. {fix}")
    if 2 * is_fraction.sum() <= (counts > 0).sum():
        return []
    return [f"Column {column.name!r} holds mostly fractions, but is read as counts. {fix}"]
