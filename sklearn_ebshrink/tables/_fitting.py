"""Fitting the estimator that the roles call for, with messages in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.base import clone

from .._core.data.table import with_labels
from .._core.noise.check import check_name
from .._core.noise.exemption import exempting
from .._core.utils.arrays import Array
from .._core.utils.warn import Deferred, deferred_warnings, warn_caller
from ..combining import ShrinkageEncoder
from ..exceptions import NoiseModelWarning, NoSignalWarning
from ._fallback import WithFallback
from ._groups import Groups
from ._reading import Reader, require_replicates
from ._report import Report, describe_error, describe_model, describe_rows
from ._roles import Roles

# The estimators' advice names classes. This says how to reach each through the roles.
_ROLES_FOR = {
    "StabilizedShrinker": "n=",
    "ModeratedShrinker": "df=",
    "AutoCountShrinker": "successes= with trials=, or events= with exposure=",
}


def fit_table(roles: Roles, data: Any, n_rows: int, given: Any) -> tuple[Reader, Any, Report]:
    """`data` is an eager table or :class:`Groups`, and `given` the user's choice of shrinker.

    `n_rows` is zero, or the length of the table that `data` was drawn from.
    """
    is_binary, n_missing = False, 0
    if isinstance(data, Groups):
        require_replicates(roles, data)
        is_binary = data.is_binary and getattr(given, "target_type", None) != "continuous"
        n_rows, n_missing = int(data.moments.count.sum()) + data.n_missing, data.n_missing
    is_encoder = isinstance(data, Groups) and isinstance(given, ShrinkageEncoder | None)
    with deferred_warnings() as warnings:
        if is_encoder and not roles.covariates:
            main = data.fit_rule(is_binary, getattr(given, "random_state", 0))
            reader = Reader(roles, needs_binary=is_binary)
            X, model = reader(data), main
            if main.share == 0:
                message = (
                    "The groups differ no more than chance allows, so all get the overall mean."
                )
                warn_caller(message, NoSignalWarning)
        else:
            main = roles.estimator(given, is_binary)
            reader = Reader.of(roles, data, main)
            X = reader(data)
            with in_users_terms(reader), exempting(reader.pooled_positions):
                model = _with_fallback(
                    main.fit(X), X, reader, roles.estimator(None, bool(reader.family))
                )
    checks = [(_reworded(text, reader), kind) for text, kind in warnings] + _check_names(roles)
    for check in checks:
        warn_caller(*check)
    with deferred_warnings():
        report = Report(
            describe_model(main, reader),
            describe_error(main, X, roles.measured, _is_in_doubt(main, checks)),
            describe_rows(main, reader, X, n_rows or len(X), n_missing),
            tuple(text for text, _ in checks),
        )
    return reader, model, report


@contextmanager
def in_users_terms(reader: Reader) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if (message := with_labels(str(error), reader.labels)) == str(error):
            raise
        raise ValueError(message) from error


def _with_fallback(main: Any, X: Array, reader: Reader, default: Any) -> Any:
    if not (reader.covariates and main._uses_covariates):
        return main
    leading = X[:, : X.shape[1] - len(reader.sources)]
    with deferred_warnings():  # the main fit has said it all
        try:
            return WithFallback(main, clone(main).fit(leading))
        except ValueError:  # a parameter of the user's speaks of the covariates
            return WithFallback(main, default.fit(leading))


def _reworded(message: str, reader: Reader) -> str:
    advice = message.partition(":")[2]
    roles = [
        role
        for name, role in _ROLES_FOR.items()
        if name in advice and role.partition("=")[0] not in reader.roles
    ]
    return with_labels(message, reader.labels) + f" Here, name {'; or '.join(roles)}." * bool(roles)


def _check_names(roles: Roles) -> Deferred:
    return [
        (
            f"Column {name!r} is named like a variance or a p-value, but se= reads it as a "
            "standard error. For a variance, name it in variance=.",
            NoiseModelWarning,
        )
        for name in roles.names.get("se", ())
        if check_name([None, name])
    ]


def _is_in_doubt(model: Any, checks: Deferred) -> bool:
    """A covariate that was at fault has been left out, and so does no harm."""
    n_mended = sum(
        each["check"].startswith("covariate") for each in getattr(model, "diagnostics_", ())
    )
    return sum(issubclass(kind, NoiseModelWarning) for _, kind in checks) > n_mended
