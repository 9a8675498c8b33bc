"""Fitting the estimator that the roles call for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._core.findings import Deferred, Finding, deferred_warnings, in_terms, warn_caller
from .._core.noise.stated import critical_value
from .._core.utils.arrays import Array
from .._core.utils.parameters import is_auto
from .._core.utils.progress import stage
from ..counts import CountNPMLE
from ..ensemble import AutoShrinker, RegressorShrinker, default_candidates
from ..exceptions import NoiseModelWarning
from ..groups import GroupRule, ShrinkageEncoder, groups_differ
from ..noise import ModeratedShrinker, StabilizedShrinker, strays
from ._adjusting import Adjuster
from ._columns import Column
from ._doubts import doubt_errors, doubt_table, warn_of
from ._frames import read_columns
from ._groups import Groups, require_replicates
from ._reading import Reader
from ._labels import check_size
from ._related import Related
from ._report import (
    Report,
    describe_assumptions,
    describe_error,
    describe_model,
    describe_relations,
    describe_rows,
)
from ._roles import Roles

# So small a share of the rows cannot bend a curve.
_FEW_GUESSES = 0.01


class TableFit(NamedTuple):
    reader: Reader
    model: Any
    fallback: Any  # for rows with a missing or new covariate
    report: Report
    related: Related | None
    adjuster: Adjuster | None
    data: Any  # the rows, or their groups after any adjustment


def fit_table(roles: Roles, data: Any, n_rows: int, given: Any, is_reused: bool) -> TableFit:
    """`data` is an eager table or :class:`Groups`, and `given` the user's choice of shrinker.

    `n_rows` is zero, or the length of the table that `data` was drawn from. Unless the fit
    `is_reused`, it need serve no other rows.
    """
    is_binary, fallback, related, adjuster = False, None, None, None
    dropped, table, is_default = (
        list[tuple[Any, ...]](),
        None if isinstance(data, Groups) else data,
        given is None,
    )
    if table is not None:
        roles = roles.fitted(
            read_columns(table, roles.label_columns if roles.is_grouped else roles.columns)
        )
        data = Groups.of(table, roles) if roles.is_grouped else table
        given = given or _for_guessed_errors(roles, table)
    if "adjust" in roles:
        stage("Adjusting the rows")
        adjuster, data = Adjuster.of(roles, data)
    if roles.is_grouped:
        n_rows = int(data.n_rows.sum()) + data.n_missing
    if roles.has_relations:
        check_size(
            len(data.n_rows)
            if roles.is_grouped
            else len(read_columns(table, roles.measured)[roles.measured[0]])
        )
    if roles.form == "values":
        require_replicates(roles, data)
        holds_both = roles.bounds is None or (roles.bounds[0] <= 0 and roles.bounds[1] >= 1)
        is_continuous = getattr(given, "target_type", None) == "continuous"
        is_binary = data.is_binary and holds_both and not is_continuous
    is_plain = roles.form == "values" and (is_binary or "bounds" not in roles)
    is_plain &= not (roles.covariates or roles.has_relations)
    with deferred_warnings() as warnings:
        if table is not None:
            doubt_table(roles, table)
        stage("Fitting the prior")
        if is_plain and isinstance(given, ShrinkageEncoder | None):
            if not is_auto(getattr(given, "smooth", "auto")):
                raise ValueError(
                    "A fixed smooth= has no posterior to report. Leave it out, or fit the "
                    "ShrinkageEncoder itself."
                )
            seed = getattr(given, "random_state", 0)
            model = GroupRule.of(data.moments, is_binary=is_binary, random_state=seed)
            reader = Reader(roles, needs_binary=is_binary)
            X = reader(data)
            if not groups_differ(data.moments):
                Finding("alike_groups", ()).warn()
        else:
            model, reader, X, columns, dropped = _fit_without_leaks(
                roles, data, roles.estimator(given, is_binary, _is_inside(roles, data))
            )
            if is_reused or reader.lacks_covariates(X).any():
                fallback = _fit_fallback(model, X, reader)
            if roles.has_relations or (
                reader.covariates and reader.covariates.many and model._uses_covariates
            ):
                related = _fit_related(
                    reader, model, columns, X, is_default and not _any_doubt(warnings)
                )
        if roles.takes_sigma_as_known and not isinstance(
            model, StabilizedShrinker | ModeratedShrinker
        ):
            doubt_errors(roles, table, is_in_doubt=_any_doubt(warnings))
        # A covariate that was dropped does no harm.
        is_in_doubt = _any_doubt(warnings)
        hint = " (a sample size belongs in n=)" * roles.takes_sigma_as_known
        for names in dropped:
            warn_of("covariate_dropped", names, roles, hint=hint)
    for warning in dict.fromkeys(warnings):
        warn_caller(*warning)
    with deferred_warnings():
        shrinker = related.shrinker if related else model
        whole = related.for_table(columns, X) if related and related.share else (model, X)
        report = Report(
            describe_model(shrinker, reader),
            describe_error(whole[0], whole[1], roles.measured, is_in_doubt),
            describe_rows(model, reader, data, X, n_rows or len(X)),
            tuple(dict(warnings)),
            describe_assumptions(roles),
            describe_relations(related, adjuster),
        )
    return TableFit(reader, shrinker, fallback, report, related, adjuster, data)


def _for_guessed_errors(roles: Roles, table: Any) -> AutoShrinker | None:
    """A prior that follows the standard error would read the estimate from one that was guessed."""
    if "p_value" in roles and roles.takes_sigma_as_known and "bounds" not in roles:
        error, given, df = roles.stated(read_columns(table, roles.columns), 0)
        if error.open_share(given, df) > _FEW_GUESSES:
            return AutoShrinker(default_candidates()[:1])
    return None


def _fit_related(
    reader: Reader, model: Any, columns: dict[Any, Column], X: Array, follows_size: bool
) -> Related:
    inner = getattr(model, "shrinker", None) or model
    if isinstance(inner, CountNPMLE | RegressorShrinker):
        raise ValueError(
            f"Related rows are not built for {type(inner).__name__}. Leave out shrinker=."
        )
    stage("Fitting what related rows share")
    with in_terms(reader.terms), deferred_warnings() as warnings:
        related = Related.of(reader, model, columns, X, follows_size)
    for message, category in warnings:
        if issubclass(category, ConvergenceWarning):  # the plain fit has said all else
            warn_caller(message, category)
    return related


def _is_inside(roles: Roles, data: Any) -> bool:
    """Values that keep to their bounds vary less near them, which is another likelihood."""
    if roles.bounds is None or not (roles.is_grouped or "n" in roles):
        return False
    is_raw = isinstance(data, Groups)
    X = data.moments.summaries if is_raw else roles.numbers(read_columns(data, roles.columns))
    return not strays(X[:, 0], X[:, 1], *roles.bounds).any()


def _any_doubt(warnings: Deferred) -> bool:
    return any(issubclass(kind, NoiseModelWarning) for _, kind in warnings)


def _fit_without_leaks(
    roles: Roles, data: Any, estimator: Any
) -> tuple[Any, Reader, Array, dict[Any, Column], list[tuple[Any, ...]]]:
    """The estimator leaves out only the levels that leak most, so a covariate is dropped whole."""
    bare = Reader.of(roles, data, estimator)
    leading, columns = bare.read(data)
    if "selected" in roles:
        leading = _as_significant(roles, columns, leading)
    dropped: list[tuple[Any, ...]] = []
    while True:
        kept = [columns[name] for name in roles.covariates if not any(name in d for d in dropped)]
        reader, model = bare.with_covariates(kept, leading, estimator), clone(estimator)
        X = reader.encode(leading, columns)
        levels = (
            reader.covariates.leaking(
                columns, leading if reader.family else reader.observed(leading)
            )
            if reader.covariates and "selected" not in roles  # whose rows vary less than noise
            else []
        )
        with (
            in_terms(reader.terms),
            deferred_warnings() as warnings,
        ):
            leaking = [(name,) for name in levels] or _at_fault(model.fit(X), reader)
        if not leaking:
            for warning in warnings:
                warn_caller(*warning)
            return model, reader, X, columns, dropped
        dropped += leaking


def _as_significant(roles: Roles, columns: Mapping[Any, Column], leading: Array) -> Array:
    """A row that passes only within rounding gets the standard error with which it just does."""
    (error, given, df), threshold = roles.stated(columns, 0), roles.settings["selected"]
    columns[roles.measured[0]].reject(
        ~error.could_pass(threshold, given, df) & (leading[:, 1] < np.inf),
        f"not significant at selected={threshold:g}",
        "All must have passed. If the table shows every row, leave out selected=.",
    )
    largest = np.abs(leading[:, 0]) / critical_value(threshold, df)
    sigma = np.where(leading[:, 1] < np.inf, np.minimum(leading[:, 1], largest), leading[:, 1])
    return np.column_stack([leading[:, 0], sigma, leading[:, 2:]])


def _at_fault(model: Any, reader: Reader) -> list[tuple[Any, ...]]:
    """Each set of covariates of which the fit left out columns."""
    model = getattr(model, "shrinker_", model)
    first = getattr(model, "_first_covariate", 2)
    return [
        tuple(dict.fromkeys(reader.sources[column - first] for column in finding["columns"]))
        for finding in getattr(model, "diagnostics_", ())
        if finding["check"].startswith("covariate")
    ]


def _fit_fallback(model: Any, X: Array, reader: Reader) -> Any:
    """A filled-in covariate would pull a row toward a wrong centre, so this fit has none."""
    if not (reader.sources and model._uses_covariates):
        return None
    stage("Fitting a prior for rows that lack a covariate")
    with in_terms(reader.terms), deferred_warnings():  # the main fit has said it all
        try:
            return clone(model).fit(X[:, : reader.n_leading])
        except ValueError:  # a parameter of the user's speaks of the covariates
            return reader.roles.estimator(None, bool(reader.family)).fit(X[:, : reader.n_leading])
