"""From the roles to a plan: the estimator that they call for, and the stages around it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

from sklearn.base import BaseEstimator, clone

from .._core.base.shrinker import BaseShrinker
from .._core.utils.parameters import is_auto
from ..counts import AutoCountShrinker, CountNPMLE
from ..ensemble import AutoShrinker, default_candidates
from ..groups import ShrinkageEncoder
from ..noise import (
    ModeratedShrinker,
    SharedControlShrinker,
    StabilizedShrinker,
    TruncatedShrinker,
    strays,
)
from ..vectors import VectorShrinker, in_order_of
from ._groups import Groups
from ._labels import Columns
from ._roles import FAMILIES, Roles

Given: TypeAlias = BaseEstimator | None
# So small a share of guessed standard errors cannot bend a curve.
_FEW_GUESSES = 0.01


@dataclass(frozen=True, eq=False)
class Plan:
    """It is made once from the roles, and from what the rows show of their kind."""

    roles: Roles
    given: Given  # the user's choice of shrinker
    is_binary: bool = False  # whether raw rows are outcomes of 0 and 1
    keeps_bounds: bool = False  # whether the values behind each mean lie within the bounds too
    guesses_errors: bool = False  # whether rounded p-values leave some standard errors open

    @classmethod
    def of(cls, roles: Roles, given: Given, data: Groups | Columns) -> Self:
        return cls(
            roles,
            given,
            isinstance(data, Groups) and _is_binary(roles, given, data),
            _keeps_bounds(roles, data),
            not isinstance(data, Groups) and _guesses_errors(roles, data),
        )

    @property
    def family(self) -> str | None:
        """That of the counts. Outcomes of 0 and 1 are counts, except to a shrinker of means."""
        is_counted = self.is_binary and not isinstance(self.given, BaseShrinker)
        return "binomial" if is_counted else FAMILIES.get(self.roles.form)

    @property
    def shrinks_as_encoder(self) -> bool:
        """Whether these are raw rows with no other role, as `ShrinkageEncoder` takes them."""
        roles = self.roles
        is_plain = roles.form == "values" and (self.is_binary or "bounds" not in roles)
        is_plain &= not (roles.covariates or roles.has_relations)
        return is_plain and isinstance(self.given, ShrinkageEncoder | None)

    def encoder(self) -> ShrinkageEncoder:
        """Return the one whose settings apply, if the plan `shrinks_as_encoder`."""
        encoder = self.given if isinstance(self.given, ShrinkageEncoder) else ShrinkageEncoder()
        if not is_auto(encoder.smooth):
            raise ValueError(
                "A fixed smooth= has no posterior to report. Leave it out, or fit the "
                "ShrinkageEncoder itself."
            )
        return encoder

    def estimator(self) -> BaseEstimator:
        """Return a new estimator for the likelihood that the roles state."""
        is_encoder = isinstance(self.given, ShrinkageEncoder) and self.roles.form == "values"
        build = next(build for applies, build in _LIKELIHOODS if applies(self))
        return clone(build(self, None if is_encoder else self.given))


def _of_counts(plan: Plan, given: Given) -> BaseEstimator:
    family = str(plan.family)
    model = AutoCountShrinker(family) if given is None else given
    fits = isinstance(model, AutoCountShrinker | CountNPMLE) and model.family == family
    _require(fits, f'AutoCountShrinker("{family}") or CountNPMLE("{family}")', given)
    if "suppressed" not in plan.roles:
        return model
    _require(isinstance(model, AutoCountShrinker), "an AutoCountShrinker", given)
    return clone(model).set_params(suppressed=plan.roles.settings["suppressed"])


def _truncated(plan: Plan, given: Given) -> BaseEstimator:
    _require(given is None, "left out, since no other is built for them", given)
    roles = plan.roles
    if plan.keeps_bounds:
        return StabilizedShrinker(bounds=roles.bounds)
    selected, df = roles.settings.get("selected"), "column" if "df" in roles else None
    return TruncatedShrinker(selected=selected, bounds=roles.bounds, df=df)


def _with_control(plan: Plan, given: Given) -> BaseEstimator:
    return given if isinstance(given, SharedControlShrinker) else SharedControlShrinker(given)


def _of_vectors(plan: Plan, given: Given) -> BaseEstimator:
    model, names = VectorShrinker() if given is None else given, plan.roles.measured
    _require(isinstance(model, VectorShrinker), "a VectorShrinker", given)
    correlation = in_order_of(names, model.noise_correlation)
    return clone(model).set_params(noise_correlation=correlation, n_metrics=len(names))


def _moderated(plan: Plan, given: Given) -> BaseEstimator:
    _refuse_shrinker_of_a_role(given)
    _require(given is None or _reads_df(given), "a ModeratedShrinker with no df of its own", given)
    return given or ModeratedShrinker()


def _with_sizes(plan: Plan, given: Given) -> BaseEstimator:
    _require_shrinker_of_estimates(given)
    _require(not isinstance(given, ModeratedShrinker), "one that needs no df", given)
    return given if isinstance(given, StabilizedShrinker) else StabilizedShrinker(given)


def _of_raw_rows(plan: Plan, given: Given) -> BaseEstimator:
    if given is None or isinstance(given, StabilizedShrinker):
        return given or StabilizedShrinker()
    return _with_known_errors(plan, given)


def _with_known_errors(plan: Plan, given: Given) -> BaseEstimator:
    """A given shrinker must not take a covariate for its sizes or its degrees of freedom."""
    _require_shrinker_of_estimates(given)
    if _reads_df(given) or (isinstance(given, StabilizedShrinker) and plan.roles.covariates):
        raise ValueError(
            f"shrinker={given!r} needs {'df' if _reads_df(given) else 'n'}= to be named."
        )
    # A prior that follows the standard error would read the estimate from one that was guessed.
    return given or AutoShrinker(default_candidates()[:1] if plan.guesses_errors else None)


# The first that applies builds the estimator. A new likelihood adds a line here.
_LIKELIHOODS: tuple[tuple[Callable[[Plan], bool], Callable[[Plan, Given], BaseEstimator]], ...] = (
    (lambda plan: plan.family is not None, _of_counts),
    (lambda plan: "bounds" in plan.roles or "selected" in plan.roles, _truncated),
    (lambda plan: "control" in plan.roles, _with_control),
    (lambda plan: len(plan.roles.measured) > 1, _of_vectors),
    (lambda plan: "df" in plan.roles, _moderated),
    (lambda plan: "n" in plan.roles, _with_sizes),
    (lambda plan: plan.roles.form == "values", _of_raw_rows),
    (lambda plan: True, _with_known_errors),
)


def _reads_df(given: Given) -> bool:
    return isinstance(given, ModeratedShrinker) and given.df is None


def _refuse_shrinker_of_a_role(given: Given) -> None:
    if isinstance(given, SharedControlShrinker | TruncatedShrinker):
        raise ValueError("For that shrinker, name control=, selected= or bounds= instead.")


def _require_shrinker_of_estimates(given: Given) -> None:
    _refuse_shrinker_of_a_role(given)
    wanted = "a shrinker of estimates with standard errors, such as FayHerriot()"
    _require(isinstance(given, BaseShrinker | None), wanted, given)


def _require(holds: bool, wanted: str, given: Given) -> None:
    if not holds:
        raise ValueError(f"With these roles, shrinker= must be {wanted}; got {given!r}.")


def _is_binary(roles: Roles, given: Given, groups: Groups) -> bool:
    holds_both = roles.bounds is None or (roles.bounds[0] <= 0 and roles.bounds[1] >= 1)
    is_continuous = isinstance(given, ShrinkageEncoder) and given.target_type == "continuous"
    return roles.form == "values" and groups.is_binary and holds_both and not is_continuous


def _keeps_bounds(roles: Roles, data: Groups | Columns) -> bool:
    """Values that keep to their bounds vary less near them, which is another likelihood."""
    if roles.bounds is None or not (roles.is_grouped or "n" in roles):
        return False
    X = data.moments.summaries if isinstance(data, Groups) else roles.numbers(data)
    return not strays(X[:, 0], X[:, 1], *roles.bounds).any()


def _guesses_errors(roles: Roles, columns: Columns) -> bool:
    if "p_value" not in roles or not roles.takes_sigma_as_known:
        return False
    error, given, df = roles.stated(columns, 0)
    return error.open_share(given, df) > _FEW_GUESSES
