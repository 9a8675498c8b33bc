"""The roles that the user gave to columns, and the numbers that those hold."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._core.data.labels import Clock, warn_of_a_changed_zone
from .._core.data.table import MIN_ROWS
from .._core.findings import Terms, in_terms
from .._core.noise.groups import snapped
from .._core.noise.stated import NO_RATIO, StatedError, contradictions
from .._core.utils.arrays import Array
from .._core.utils.parameters import check_number, check_option, checked_range
from .._stored import Stored
from ..counts import Hidden
from ._columns import Column

# The roles that state how precise an estimate is.
_ERRORS = ("se", "variance", "sd", "interval", "margin", "p_value")
# The role that leads each form of the call, those of which it needs one, and those it may have.
_FORMS = {
    "estimate": (_ERRORS, ("df", "n", "control", "control_se", "scale", "bounds", "selected")),
    "successes": (("trials",), ("n", "by", "suppressed")),
    "events": (("exposure",), ("n", "by", "suppressed")),
    "values": (("by",), ("weights", "scale", "bounds", "adjust")),
}
RELATIONS = ("groups", "series", "time", "location")
# These describe each row, in every form.
_DESCRIPTIONS = ("covariates", *RELATIONS, "id")
ROLES = (
    *dict.fromkeys(r for lead, (a, b) in _FORMS.items() for r in (lead, *a, *b)),
    *_DESCRIPTIONS,
)
FAMILIES = {"successes": "binomial", "events": "poisson"}
# The roles whose columns need not hold numbers.
LABELS = ("by", "control", "adjust", *_DESCRIPTIONS)
_CHOICES = (
    "Name estimate= with se=, variance=, sd=, interval=, margin= or p_value=; successes= with "
    "trials=; events= with exposure=; or values= with by=."
)
# These may be one number for all rows, and these name no column at all.
_CONSTANT_ROLES = ("df", "n", "trials", "exposure", "control_se")
_LISTS = ("estimate", "by", "covariates", "groups", "adjust", "location", "id")
_SETTINGS = ("scale", "bounds", "selected", "suppressed")
# What a role needs beside it, and the roles that it is not built to go with.
_NEEDS = {
    "sd": ("n", "the number of values in each mean"),
    "control": ("control_se", "the standard error of the control alone"),
    "series": ("time", "the number or date by which its rows follow each other"),
    "control_se": ("control", "the label of the rows that share a control"),
}
_NOT_BUILT = {
    "control": ("df", "n", "bounds", "selected", *RELATIONS),
    "selected": ("n", "bounds", *RELATIONS),
    "bounds": ("adjust", *RELATIONS),
    "weights": ("adjust",),
    "suppressed": ("n", "by"),
    "scale": ("margin",),
}
_USUAL_LEVEL = 0.95

# The parameters that `shrink` and `TableShrinker` share.
PARAMETERS = """\
estimate : str or list of str, default=None
    The column of estimates. Several are shrunk together, by :class:`VectorShrinker`.
se, variance : str or list of str, default=None
    Their standard errors, or else their variances, in the same order.
sd : str, default=None
    In their place, the standard deviation of the values behind each mean. It needs `n`.
interval : (str, str) or list of those, default=None
    Or the lower and upper confidence limits.
margin : str or list of str, default=None
    Or the margin of error: half the width of the confidence interval.
level : float, default=0.95
    The confidence level of `interval` or `margin`.
p_value : str or list of str, default=None
    Or the two-sided p-value for no effect, which may be a limit such as "<0.001". With `df`,
    these three use Student's t.
scale : {"log"}, default=None
    The estimates and limits, or the raw values, are ratios, and `se` is that of their log. So is
    ``std``. ``shrunk`` is the exponential of the mean log, and the sign is the side of 1.
bounds : (float or None, float or None), default=None
    The true values lie in this range. It chooses :class:`TruncatedShrinker`, unless the rows are
    means whose values keep to the range too.
selected : float, default=None
    Only rows with a two-sided p-value under this are in the table. It chooses
    :class:`TruncatedShrinker`.
control : str, default=None
    Rows with the same label were compared with one control. It chooses
    :class:`SharedControlShrinker`.
control_se : str or float, default=None
    The standard error of that control alone. `se` is that of the difference, and includes it.
df : str or float, default=None
    The degrees of freedom of standard errors that come from a few replicates. It chooses
    :class:`ModeratedShrinker`.
n : str or float, default=None
    The sample size behind each mean, rate or other estimate. Name it whenever you have it.
    It chooses :class:`StabilizedShrinker`. With neither, the default is :class:`AutoShrinker`.
    With counts that were weighted up to a population, it is the size of the sample behind them.
successes, trials : str, default=None
    Binomial counts, for :class:`AutoCountShrinker`. `trials` may be one number.
events, exposure : str, default=None
    Poisson counts, likewise. `exposure` may be one number.
suppressed : (int, int), default=None
    A missing count was withheld, and lies in this range, ends included.
values : str, default=None
    Raw numbers, or outcomes of 0 and 1, to be shrunk as by :class:`ShrinkageEncoder`.
by : str or list of str, default=None
    The labels of their groups. The result has one row for each group, in sorted order. Counts
    are summed within each.
weights : str, default=None
    The survey weights of `values`. Each group counts by its effective sample size.
covariates : str or list of str, default=None
    Numbers, text, categories, booleans or dates that may predict the true values. They must be
    known without the data behind the estimates. With `by`, they describe the groups.
groups : str or list of str, default=None
    Labels of any type, nested or crossed, whose levels' effects are a part of the true values.
adjust : str or list of str, default=None
    With `values`: numbers, text or categories that vary within a group, and whose effect is taken
    out. ``shrunk`` is then the group's mean had its rows been average.
series, time : str, default=None
    Rows with one `series` label follow each other in `time`, a number or a date. Without `series`,
    all rows are one.
location : (str, str), default=None
    Planar coordinates. Rows that lie near each other are alike.
id : str or list of str, default=None
    Tells related rows apart, so that a part of the fitted table gets the results that it has in
    the whole. The default is `by`, if that is named.
shrinker : estimator, default=None
    Replaces the default, and is cloned. If it has no posterior, only ``shrunk`` is added.
coverage : float, default=0.9
    The posterior probability between ``low`` and ``high``.
prefix : str, default=""
    Goes before the name of each added column.
verbose : int, default=0
    If positive, print each stage as it starts, and every two seconds how far it has come."""


@dataclass(frozen=True, eq=False)
class Roles(Stored):
    """Each role in use has the names of its columns, or is a constant."""

    names: dict[str, tuple[Any, ...]]
    constants: dict[str, float]
    settings: dict[str, Any]  # with the "level" of any limits or margin
    errors: tuple[StatedError, ...] = ()  # for each estimate, once a fit has seen its columns
    raters: tuple[Any, ...] = ()  # those of `adjust` that the fit found to hold labels
    clocks: dict[Any, Clock] = field(default_factory=dict)  # of the columns that held times in fit

    @staticmethod
    def of(parameters: Mapping[str, Any], columns: Sequence[Any]) -> Roles:
        """`columns` are the names in the table."""
        names, constants = {}, {}
        for role in (role for role in ROLES if role not in _SETTINGS):
            given = parameters[role]
            if role in _CONSTANT_ROLES and isinstance(given, Real):
                if isinstance(given, Integral) and given in columns:
                    raise ValueError(
                        f"{role}={given} could be a number or the column of that name. Write "
                        f"{role}=[{given}] for the column, or {role}={given}.0 for the number."
                    )
                check_number(role, given, above=0)
                constants[role] = float(given)
            elif isinstance(given, tuple) and given in columns:  # of a pandas MultiIndex
                names[role] = (given,)
            elif role == "interval" and given is not None:
                names[role] = _limits(given, columns)
            elif given is not None and (listed := _listed(role, given)):
                names[role] = listed
        roles = Roles(names, constants, _checked_settings(parameters))
        roles._check_form()
        roles._check_columns()
        return roles

    def __contains__(self, role: str) -> bool:
        return role in self.names or role in self.constants or role in self.settings

    @property
    def named(self) -> list[str]:
        return [role for role in ROLES if role in self]

    @property
    def form(self) -> str:
        return next(lead for lead in _FORMS if lead in self)

    @property
    def takes_sigma_as_known(self) -> bool:
        is_one_estimate = self.form == "estimate" and len(self.measured) == 1
        return is_one_estimate and not any(
            role in self for role in ("n", "df", "selected", "control")
        )

    @property
    def is_grouped(self) -> bool:
        return "by" in self

    @property
    def bounds(self) -> tuple[float, float] | None:
        """On the scale on which the rows are shrunk."""
        if (bounds := self.settings.get("bounds")) is None or "scale" not in self:
            return bounds
        low, high = (float(np.log(end)) if end > 0 else -np.inf for end in bounds)
        return low, high

    @property
    def error_role(self) -> str:
        """The one that says how precise the rows are."""
        return next(role for role in _FORMS[self.form][0] if role in self)

    @property
    def measured(self) -> tuple[Any, ...]:
        return self.names[self.form]

    @property
    def covariates(self) -> tuple[Any, ...]:
        return self.names.get("covariates", ())

    @property
    def titles(self) -> list[str]:
        """What is estimated, for plots."""
        sizes = self.names.get("trials", self.names.get("exposure", ()))
        return [" / ".join(map(str, (name, *sizes))) for name in self.measured]

    @property
    def descriptions(self) -> list[Any]:
        return [name for role in _DESCRIPTIONS for name in self.names.get(role, ())]

    @property
    def has_relations(self) -> bool:
        return any(role in self for role in RELATIONS)

    @property
    def allows_relations(self) -> bool:
        is_apart = any(role in self for role, others in _NOT_BUILT.items() if "groups" in others)
        return len(self.measured) == 1 and not is_apart

    @property
    def keys(self) -> list[Any]:
        """The columns that a table of groups keeps."""
        return list(dict.fromkeys([*self.names["by"], *self.descriptions]))

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys(name for names in self.names.values() for name in names))

    @property
    def numeric_columns(self) -> list[Any]:
        return list(
            {n: 0 for role, names in self.names.items() if role not in LABELS for n in names}
        )

    @property
    def label_columns(self) -> list[Any]:
        """The columns that place or describe a row, and so may hold labels or times."""
        return list(dict.fromkeys([*self.descriptions, *self.names.get("adjust", ())]))

    @property
    def leading_labels(self) -> list[str]:
        """What to call the columns of `numbers` in messages."""
        roles = [self.form, self.error_role, *self._extras]
        labels = {
            role: [f"column {name!r}" for name in self.names.get(role, ())] or [f"{role}="]
            for role in roles
        }
        if "interval" in self:
            pairs = (self.error_names(entry) for entry in range(len(self.measured)))
            labels["interval"] = [f"the interval from {low!r} to {high!r}" for low, high in pairs]
        return [label for role in roles for label in labels[role]]

    @property
    def _extras(self) -> list[str]:
        """The roles whose columns follow the estimates and their standard errors."""
        roles = ("df", "n", "control", "control_se") if self.form == "estimate" else ()
        return [role for role in roles if role in self]

    def error_names(self, entry: int) -> tuple[Any, ...]:
        width = 1 + ("interval" in self)
        return self.names[self.error_role][width * entry : width * (entry + 1)]

    def result_names(self, prefix: str, has_posterior: bool) -> list[str]:
        titles = ["size", "raw"] * self.is_grouped + ["shrunk"]
        if has_posterior:
            titles += ["std", "low", "high"] + ["lfsr"] * (self.form == "estimate")
        stems = [f"{name}_" for name in self.measured] if len(self.measured) > 1 else [""]
        names = [f"{prefix}{stem}{title}" for stem in stems for title in titles]
        # pandas calls a standard deviation so, which leaves no place for ours.
        return ["shrunk_std" if n == "std" and self.names.get("sd") == (n,) else n for n in names]

    def read(self, role: str, columns: Mapping[Any, Column]) -> Array:
        """The checked numbers of a role that has one column, or is a constant."""
        if role in self.constants:
            return np.full(len(columns[self.measured[0]]), self.constants[role])
        column = columns[self.names[role][0]]
        if role == "control":
            return np.where(column.missing, np.nan, column.coded[1])
        values = _read(role, column)
        if role == "values" and "scale" in self:
            column.reject(values <= 0, *NO_RATIO)
            return np.log(values)
        return values

    def stated(self, columns: Mapping[Any, Column], entry: int) -> tuple[StatedError, Array, Any]:
        """What turns one estimate's columns into `x` and sigma, and its two arguments."""
        role, names = self.error_role, (self.measured[entry], *self.error_names(entry))
        if role == "p_value":
            given = np.array([columns[names[0]].measurements(), *columns[names[1]].p_values()])
        else:
            given = np.array([columns[name].measurements() for name in names])
        for line, bad, problem, fix in contradictions(role, "scale" in self, given):
            columns[names[line]].reject(bad, problem, fix)
        if role == "sd":
            size = self.read("n", columns)
            role, given[1] = "se", given[1] / np.sqrt(np.where(size > 0, size, 1))
        df = self.read("df", columns) if "df" in self else None
        if self.errors:
            return self.errors[entry], given, df
        level = self.settings.get("level", _USUAL_LEVEL)
        return StatedError.of(role, level, "scale" in self, given, df, for_fit=True), given, df

    def fitted(self, columns: Mapping[Any, Column]) -> Roles:
        """With the rounding and types of these columns, so that later rows are read alike."""
        entries = range(len(self.measured) * (self.form == "estimate"))
        raters = tuple(name for name in self.names.get("adjust", ()) if columns[name].holds_labels)
        for name in raters:
            columns[name].reject_written_numbers()
        errors = tuple(self.stated(columns, entry)[0] for entry in entries)
        clocks = {name: clock for name in self.label_columns if (clock := columns[name].clock)}
        return replace(self, errors=errors, raters=raters, clocks=clocks)

    def check_clocks(self, columns: Mapping[Any, Column]) -> None:
        """Refuse durations in place of the fit's dates, and warn of a time zone lost or gained."""
        for name in self.clocks.keys() & columns.keys():
            fitted, given = self.clocks[name], columns[name].clock
            if given is not None and (fitted == "durations") != (given == "durations"):
                raise ValueError(
                    f"Column {name!r} holds {given}, but held {fitted} in fit. Convert it in the "
                    "same way."
                )
            with in_terms(Terms([f"column {name!r}"], self.named)):
                warn_of_a_changed_zone(fitted, given, column=0)

    def counts(self, columns: Mapping[Any, Column]) -> tuple[Array, Array]:
        """As they stand, whatever the size of the sample."""
        count, size = self.read(self.form, columns), self.read(self.error_role, columns)
        if self.form == "successes":
            fix = "Are successes= and trials= swapped, or was a point read as a decimal one?"
            columns[self.measured[0]].reject(count > size, "more than its trials", fix)
        return count, size

    def numbers(self, columns: Mapping[Any, Column]) -> Array:
        """The columns of the estimator's input that come before the covariates."""
        if self.form in FAMILIES:
            count, size = self.counts(columns)
            sample = self.read("n", columns) + 0 * count if "n" in self else None
            return np.column_stack(
                (count, size) if sample is None else rescaled(count, size, sample)
            )
        stated = (self.stated(columns, entry) for entry in range(len(self.measured)))
        x, sigma = zip(*(error(*given) for error, *given in stated), strict=True)
        extras = [self.read(role, columns) for role in self._extras]
        if "control" in self:
            # A few such rows may come from rounding, and the estimator warns of those.
            is_bad = (extras[1] >= sigma[0]) & (extras[1] > 0) & ~np.isnan(extras[0])
            columns[self.error_names(0)[0]].reject(
                is_bad & (2 * is_bad.sum() > max(len(is_bad), MIN_ROWS)),
                "no more uncertain than control_se= says its control alone is",
                "The standard error of a difference includes that of the control.",
            )
        return np.column_stack([*x, *sigma, *extras])

    def _check_form(self) -> None:
        given = self.named
        leads = [role for role in given if role in _FORMS]
        if len(leads) != 1:
            problem = f"{self._quote(leads)} conflict" if leads else "Nothing is named to shrink"
            raise ValueError(f"{problem}. {_CHOICES}")
        needed, optional = _FORMS[self.form]
        if strays := [
            role for role in given if role not in (*leads, *needed, *optional, *_DESCRIPTIONS)
        ]:
            raise ValueError(
                f"{self._quote(strays)} cannot go with {self._quote(leads)}. {_CHOICES}"
            )
        if not any(role in self for role in needed):
            raise ValueError(f"{self._quote(leads)} needs {'= or '.join(needed)}= too.")
        if len(errors := [role for role in needed if role in self]) > 1:
            raise ValueError(f"{self._quote(errors)} conflict. Name one of them.")
        for role, (other, meaning) in _NEEDS.items():
            if role in self and other not in self:
                raise ValueError(f"{self._quote([role])} needs {other}=, {meaning}.")
        for pair in ((role, other) for role, others in _NOT_BUILT.items() for other in others):
            if all(role in self for role in pair):
                raise ValueError(
                    f"{self._quote(pair)} are not built to go together. Leave one out."
                )
        if "df" in self and "n" in self:
            raise ValueError(
                f"{self._quote(['df', 'n'])} conflict. Keep df= if the standard errors come from "
                "a few replicates, or n= if they were computed from the estimates, as for rates."
            )

    def _check_columns(self) -> None:
        for role, names in self.names.items():
            is_stated = role in _ERRORS and role != "sd"
            if len(names) > 1 and not (is_stated or role in _LISTS):
                raise ValueError(f"{role}= takes one column; got {list(names)}.")
            if is_stated and len(names) != len(self.measured) * (1 + (role == "interval")):
                raise ValueError(f"{self._quote(['estimate', role])} must be equally long.")
        extras = [
            role for role in (*_FORMS[self.form][1], *RELATIONS) if role in self and role != "scale"
        ]
        if len(self.measured) > 1 and extras:
            raise ValueError(
                f"{self._quote(extras)} cannot go with several estimates: that is not built. Leave "
                "it out, or shrink one estimate at a time."
            )
        if len(self.names.get("location", "xy")) != 2:
            raise ValueError("location= takes two columns: planar coordinates in the same unit.")
        seen: dict[Any, str] = {}
        for role, name in ((role, name) for role, names in self.names.items() for name in names):
            # Estimates may share a standard error, and a size may say something of the truth.
            is_shared = seen.get(name) == role and role in ("se", "variance", "margin")
            is_size = seen.get(name) in _CONSTANT_ROLES and role == "covariates"
            # A label may also say which rows are one, and a trend may go beside a relation.
            pair = {seen.get(name), role}
            is_relation = len(pair) == 2 and pair & {*RELATIONS, "id"} and pair & {"by", "id"}
            is_trend = pair in ({"covariates", "time"}, {"covariates", "location"})
            if name in seen and not (is_shared or is_size or is_relation or is_trend):
                raise ValueError(
                    f"Column {name!r} is named in {seen[name]}= and again in {role}=. Give it one "
                    "role."
                )
            seen[name] = role

    def _quote(self, roles: Iterable[str]) -> str:
        given = {r: n[0] if len(n) == 1 else list(n) for r, n in self.names.items()}
        return " and ".join(
            f"{role}={(given | self.constants | self.settings)[role]!r}" for role in roles
        )


def _listed(role: str, given: Any) -> tuple[Any, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if nw.dependencies.is_into_series(given):
        names = ([],)  # the values of a column, whose name was meant
    if not all(isinstance(name, Hashable) and not isinstance(name, float) for name in names):
        raise ValueError(
            f"{role}= takes the name of a column, not its values. Add them to the table first."
        )
    return names


def _read(role: str, column: Column) -> Array:
    values = column.measurements()
    if role != "values":
        column.reject(values < 0, "negative", f"Is it the right column for {role}=?")
    if role != "df":
        column.reject(np.isinf(values), "infinite", "Mark missing values with NaN or null.")
    return values


def _limits(given: Any, columns: Sequence[Any]) -> tuple[Any, ...]:
    """One pair, or a pair for each estimate in turn."""
    pairs = list(given) if isinstance(given, list | tuple) else [given]
    if not any(isinstance(p, list) or (isinstance(p, tuple) and p not in columns) for p in pairs):
        pairs = [pairs]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ValueError('interval= takes the names of two columns, as in ("lower", "upper").')
    return _listed("interval", [name for pair in pairs for name in pair])


def _checked_settings(parameters: Mapping[str, Any]) -> dict[str, Any]:
    settings = {role: parameters[role] for role in _SETTINGS if parameters[role] is not None}
    check_number("level", level := parameters["level"], above=0, below=1)
    if parameters["interval"] is not None or parameters["margin"] is not None:
        settings["level"] = float(level)
    elif level != _USUAL_LEVEL:
        raise ValueError("level= describes interval= or margin=. For the results, use coverage=.")
    if "scale" in settings:
        check_option("scale", settings["scale"], ("log",))
    if "selected" in settings:
        check_number("selected", settings["selected"], above=0, below=1)
    if "suppressed" in settings:
        settings["suppressed"] = tuple(map(int, astuple(Hidden.of(settings["suppressed"]))))
    if "bounds" in settings:
        settings["bounds"] = checked_range("bounds", settings["bounds"])
        if "scale" in settings and settings["bounds"][1] <= 0:
            raise ValueError('With scale="log", bounds= holds ratios, and not their logs.')
    return settings


def rescaled(count: Array, size: Array, sample: Array) -> tuple[Array, Array]:
    """The same rate, as if `sample` were its trials or exposure."""
    sample = np.where(size > 0, sample, size)
    rate = np.divide(count, size, out=np.zeros(len(size)), where=size > 0)
    return np.where(size > 0, snapped(rate * sample), count), sample
