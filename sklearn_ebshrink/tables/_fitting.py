"""Following a plan: fitting its estimator, and the stages before and after it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._core.findings import Deferred, Finding, deferred_warnings, in_terms, warn_caller
from .._core.noise.stated import critical_value
from .._core.utils.arrays import Array
from .._core.utils.progress import stage
from ..counts import CountNPMLE
from ..ensemble import RegressorShrinker
from ..exceptions import NoiseModelWarning
from ..groups import GroupRule, groups_differ
from ..noise import ModeratedShrinker, StabilizedShrinker
from ._adjusting import Adjuster
from ._columns import Column
from ._doubts import doubt_errors, doubt_table, warn_of
from ._frames import read_columns
from ._groups import Groups, require_replicates
from ._labels import check_size
from ._plan import Given, Plan
from ._reading import Reader
from ._related import Related
from ._report import (
    Report,
    describe_assumptions,
    describe_error,
    describe_model,
    describe_relations,
    describe_rows,
    describe_zeros,
)
from ._roles import Roles


class TableFit(NamedTuple):
    reader: Reader
    model: Any
    fallback: Any  # for rows with a missing or new covariate
    report: Report
    related: Related | None
    adjuster: Adjuster | None
    data: Any  # the rows, or their groups after any adjustment


class PriorFit(NamedTuple):
    """The fitted estimator, and the table as it has read it."""

    model: Any
    reader: Reader
    X: Array
    columns: dict[Any, Column]
    dropped: list[tuple[Any, ...]]  # covariates that share the noise of the estimates


def fit_table(roles: Roles, data: Any, n_rows: int, given: Given, is_reused: bool) -> TableFit:
    """Make a plan for an eager table or :class:`Groups`, and follow it.

    `given` is the user's choice of shrinker. `n_rows` is zero, or the length of the table that
    `data` was drawn from. Unless the fit `is_reused`, it need serve no other rows.
    """
    table = None if isinstance(data, Groups) else data
    plan, data, adjuster = _planned(roles, data, given)
    roles, fallback, related = plan.roles, None, None
    with deferred_warnings() as warnings:
        if table is not None:
            doubt_table(roles, table)
        stage("Fitting the prior")
        fit = (
            _fit_as_encoder(plan, data)
            if plan.shrinks_as_encoder
            else _fit_without_leaks(plan, data)
        )
        if fit.reader.sources and (is_reused or fit.reader.lacks_covariates(fit.X).any()):
            fallback = _fit_fallback(fit)
        if _has_relations(fit):
            related = _fit_related(fit, not (plan.guesses_errors or _any_doubt(warnings)))
        if roles.takes_sigma_as_known and not isinstance(
            fit.model, StabilizedShrinker | ModeratedShrinker
        ):
            doubt_errors(roles, table, is_in_doubt=_any_doubt(warnings))
        is_in_doubt = _any_doubt(warnings)  # a covariate that was dropped does no harm
        hint = " (a sample size belongs in n=)" * roles.takes_sigma_as_known
        for names in fit.dropped:
            warn_of("covariate_dropped", names, roles, hint=hint)
    for warning in dict.fromkeys(warnings):
        warn_caller(*warning)
    n_rows = int(data.n_rows.sum()) + data.n_missing if roles.is_grouped else n_rows or len(fit.X)
    with deferred_warnings():
        shrinker = related.shrinker if related else fit.model
        used = related if related and related.share else None
        whole = used.for_table(fit.columns, fit.X) if used else (fit.model, fit.X)
        zeros = describe_zeros(whole[0], whole[1], roles) if related else ""
        report = Report(
            describe_model(shrinker, fit.reader) + zeros,
            describe_error(whole[0], whole[1], roles.measured, is_in_doubt),
            describe_rows(fit.model, fit.reader, data, fit.X, n_rows, used is not None),
            tuple(dict(warnings)),
            describe_assumptions(roles),
            describe_relations(related, adjuster),
        )
    return TableFit(fit.reader, shrinker, fallback, report, related, adjuster, data)


def _planned(roles: Roles, data: Any, given: Given) -> tuple[Plan, Any, Adjuster | None]:
    """Return the plan, the grouped and adjusted rows to shrink, and what adjusted them."""
    adjuster, columns = None, {}
    if not isinstance(data, Groups):
        columns = read_columns(data, roles.label_columns if roles.is_grouped else roles.columns)
        roles = roles.fitted(columns)
        data = Groups.of(data, roles) if roles.is_grouped else data
    if "adjust" in roles:
        stage("Adjusting the rows")
        adjuster, data = Adjuster.of(roles, data)
    if roles.has_relations:
        check_size(len(data.n_rows if roles.is_grouped else columns[roles.measured[0]]))
    if roles.form == "values":
        require_replicates(roles, data)
    return Plan.of(roles, given, data if roles.is_grouped else columns), data, adjuster


def _fit_as_encoder(plan: Plan, groups: Groups) -> PriorFit:
    seed, reader = plan.encoder().random_state, Reader(plan.roles, needs_binary=plan.is_binary)
    model = GroupRule.of(groups.moments, is_binary=plan.is_binary, random_state=seed)
    if not groups_differ(groups.moments):
        Finding("alike_groups", ()).warn()
    return PriorFit(model, reader, reader(groups), {}, [])


def _has_relations(fit: PriorFit) -> bool:
    """A covariate with too many levels for a column each is a relation too."""
    has_many = fit.reader.covariates and fit.reader.covariates.many and fit.model._uses_covariates
    return bool(fit.reader.roles.has_relations or has_many)


def _fit_related(fit: PriorFit, follows_size: bool) -> Related:
    model, reader, X, columns, _ = fit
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


def _any_doubt(warnings: Deferred) -> bool:
    return any(issubclass(kind, NoiseModelWarning) for _, kind in warnings)


def _fit_without_leaks(plan: Plan, data: Any) -> PriorFit:
    """Fit the estimator, and again without any covariate that shares the noise of the estimates.

    The estimator itself leaves out only the levels that leak most, so a covariate is dropped whole.
    """
    roles, estimator = plan.roles, plan.estimator()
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
            return PriorFit(model, reader, X, columns, dropped)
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


def _fit_fallback(fit: PriorFit) -> Any:
    """Fit again with no covariates, as a filled-in one would pull a row to a wrong centre."""
    model, reader, X = fit[:3]
    if not model._uses_covariates:
        return None
    stage("Fitting a prior for rows that lack a covariate")
    with in_terms(reader.terms), deferred_warnings():  # the main fit has said it all
        try:
            return clone(model).fit(X[:, : reader.n_leading])
        except ValueError:  # a parameter of the user's speaks of the covariates
            return (
                Plan(reader.roles, None, bool(reader.family))
                .estimator()
                .fit(X[:, : reader.n_leading])
            )
