"""Fitting the estimator that the roles call for."""

from __future__ import annotations

from typing import Any

from sklearn.base import clone

from .._core.noise.exemption import exempting
from .._core.utils.arrays import Array
from .._core.utils.warn import deferred_warnings, warn_caller
from ..combining import ShrinkageEncoder
from ..exceptions import NoiseModelWarning, NoSignalWarning
from ._fallback import WithFallback
from ._groups import Groups
from ._messages import describe_leak, doubts_about_roles, in_users_terms, reworded
from ._reading import Reader, require_replicates
from ._report import Report, describe_error, describe_model, describe_rows
from ._roles import Roles

Names = tuple[Any, ...]


def fit_table(roles: Roles, data: Any, n_rows: int, given: Any) -> tuple[Reader, Any, Report]:
    """`data` is an eager table or :class:`Groups`, and `given` the user's choice of shrinker.

    `n_rows` is zero, or the length of the table that `data` was drawn from.
    """
    is_binary = False
    if isinstance(data, Groups):
        require_replicates(roles, data)
        is_binary = data.is_binary and getattr(given, "target_type", None) != "continuous"
        n_rows = int(data.moments.count.sum()) + data.n_missing
    doubts = doubts_about_roles(roles, data)
    is_encoder = isinstance(data, Groups) and isinstance(given, ShrinkageEncoder | None)
    dropped: list[Names] = []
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
            estimator = roles.estimator(given, is_binary)
            main, reader, X, dropped = _fit_without_leaks(roles, data, estimator)
            with in_users_terms(reader):
                model = _with_fallback(main, X, reader, roles.estimator(None, bool(reader.family)))
    checks = [(reworded(text, reader), kind) for text, kind in warnings]
    checks += [(text, NoiseModelWarning) for text in doubts]
    # A covariate that was dropped does no harm.
    is_in_doubt = any(issubclass(kind, NoiseModelWarning) for _, kind in checks)
    checks += [(describe_leak(names, roles), NoiseModelWarning) for names in dropped]
    for check in dict.fromkeys(checks):
        warn_caller(*check)
    with deferred_warnings():
        report = Report(
            describe_model(main, reader),
            describe_error(main, X, roles.measured, is_in_doubt),
            describe_rows(main, reader, data, X, n_rows or len(X)),
            tuple(dict(checks)),
        )
    return reader, model, report


def _fit_without_leaks(
    roles: Roles, data: Any, estimator: Any
) -> tuple[Any, Reader, Array, list[Names]]:
    """The estimator leaves out only the levels that leak most, so a covariate is dropped whole."""
    bare = Reader.of(roles, data, estimator)
    leading, columns = bare.read(data)
    dropped: list[Names] = []
    while True:
        kept = [columns[name] for name in roles.covariates if not any(name in d for d in dropped)]
        reader, model = bare.with_covariates(kept, leading, estimator), clone(estimator)
        X = reader.encode(leading, columns)
        levels = reader.covariates.leaking(columns, leading) if reader.covariates else []
        with in_users_terms(reader), exempting(reader.pooled_positions):
            with deferred_warnings() as warnings:
                leaking = [(name,) for name in levels] or _at_fault(model.fit(X), reader)
            if not leaking:
                for warning in warnings:
                    warn_caller(*warning)
                return model, reader, X, dropped
        dropped += leaking


def _at_fault(model: Any, reader: Reader) -> list[Names]:
    """Each set of covariates of which the fit left out columns."""
    model = getattr(model, "shrinker_", model)
    first = getattr(model, "_first_covariate", 2)
    return [
        tuple(dict.fromkeys(reader.sources[column - first] for column in finding["columns"]))
        for finding in getattr(model, "diagnostics_", ())
        if finding["check"].startswith("covariate")
    ]


def _with_fallback(main: Any, X: Array, reader: Reader, default: Any) -> Any:
    if not (reader.covariates and main._uses_covariates):
        return main
    leading = X[:, : X.shape[1] - len(reader.sources)]
    with deferred_warnings():  # the main fit has said it all
        try:
            return WithFallback(main, clone(main).fit(leading))
        except ValueError:  # a parameter of the user's speaks of the covariates
            return WithFallback(main, default.fit(leading))
