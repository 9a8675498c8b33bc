"""What a fit finds wrong with a table: held as data, and worded once, in the caller's terms."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from .._stored import Stored
from ..exceptions import (
    ApproximationWarning,
    IgnoredColumnsWarning,
    NoiseModelWarning,
    NoSignalWarning,
)

# Frames of these packages lie between the user's call and ours: pipelines, searches, wrappers.
_GO_BETWEENS = {"sklearn_ebshrink", "sklearn", "joblib", "contextlib"}


Deferred = list[tuple[str, type[Warning]]]
_DEFERRED: ContextVar[Deferred | None] = ContextVar("deferred_warnings", default=None)


class OverstatedNoiseWarning(NoSignalWarning, NoiseModelWarning):
    """There is less spread than noise, so there is no signal and the noise model is wrong too."""


_CHECK_SIZES = "The sample sizes or exposures belong in {sizes_place}."
_DROP = "Drop it from {covariates}: a covariate must be known without the data behind {x}."
_COPIES_NOISE = "The fit would copy that error, and shrink too little."
_MISLEADS = "Estimates and intervals may be off."
_TOO_FAR = "Rows may be shrunk too far."
# For each kind, one sentence each: what was seen, what it does to the result, and what to do.
# {0}, {1} and {2} are the leading columns.
_WORDING = {
    "name": (
        "{columns} is named like a variance or a p-value, but is read as the standard error.",
        "If it is not one, every row is shrunk by the wrong amount.",
        "For a variance, {give_variance}.",
    ),
    "combination": (
        "{columns} is a combination of the estimates, such as their sum, so it shares their "
        "random errors.",
        "This fit leaves it out.",
        "Drop it.",
    ),
    "odd_column": (
        "{columns} is left over after {size} estimates and their standard errors.",
        "It is used as a covariate.",
        "If that is meant, give n_metrics={size}.",
    ),
    "name_of_spread": (
        "{columns} is given as {role}=, but is named as if it belonged in {other}=.",
        "If so, the noise is wrong by the root of the group's size.",
        "The standard deviation of a group's values goes in sd=, and the standard error of its "
        "mean in se=.",
    ),
    "name_of_variance": (
        "{columns} is named like a standard error or a p-value, but variance= reads it as a "
        "variance.",
        "If it is not one, every row is shrunk by the wrong amount.",
        "For a standard error, name it in se=.",
    ),
    "name_of_margin": (
        "{columns} is named like a margin of error, but is read as a standard error.",
        "If it is a margin, rows are shrunk too far.",
        "Name it in margin=, with its level=: the US Census Bureau's is 0.9.",
    ),
    "name_of_shrunk": (
        "{columns} is named like estimates that were shrunk already.",
        "Shrinking them again makes the intervals far too short.",
        "Name the raw estimates and their standard errors.",
    ),
    "name_of_ratio": (
        "{columns} is named like a ratio.",
        "As it is, signs are judged about 0 and not 1, and its standard error is not read as that "
        "of its log.",
        'Name scale="log".',
    ),
    "log_limits": (
        "the limits around {columns} are symmetric only on the log scale, as those of ratios are.",
        'Without scale="log", the standard errors and signs are wrong.',
        "If they are ratios, add it.",
    ),
    "plain_limits": (
        "the limits around {columns} are symmetric as they stand, and not on the log scale.",
        "Taking their logs may give wrong standard errors.",
        'If they are logs already, or no ratios, leave out scale="log".',
    ),
    "open_errors": (
        "{columns} is too small or too rounded to give a standard error in {affected} rows, first "
        "row {row}.",
        "Each gets a typical one among those that it allows.",
        "If you can, name se=.",
    ),
    "stricter_selection": (
        "the rows start where {columns} is {threshold:.2f} times {error}, or at a p-value of about "
        "{p_value:.1g}.",
        "With the milder threshold that was stated, the estimates stay too large.",
        "Give that p-value in selected=, even if the rows were chosen by adjusted ones.",
    ),
    "large_sample": (
        "{columns} is mostly over twice the trials or exposure.",
        "So the counts are taken as far more precise than they are.",
        "Are the two swapped?",
    ),
    "suppression": (
        "{columns} is missing in {missing} rows, and shows no positive count under {least:g}.",
        "If small counts were withheld, the estimates are too high.",
        "In that case, {give_range}suppressed=({low}, {high:g}).",
    ),
    "shown_in_range": (
        "{columns} shows {value:g} in row {row}, which is in the range of suppressed=.",
        "If such counts are never withheld, the estimates are off.",
        "In that case, narrow the range.",
    ),
    "control_se": (
        "{columns} is above {1} in row {row}, though the standard error of a difference includes "
        "that of the control.",
        "It is taken as a little under it.",
        "Are the columns swapped?",
    ),
    "noise_correlation": (
        "the data cannot tell how much of the correlation between the estimates is noise, which "
        "takes many null rows, or standard errors that vary.",
        "Its estimate may be off by {doubt:.1f}, and signs may be too sure.",
        "If you know the correlation, give it as noise_correlation.",
    ),
    "numbers_as_ids": (
        "{columns} holds whole numbers that act as labels: rows with one number are alike, but not "
        "those with the next.",
        "It is read as a quantity, which gains little.",
        "If they are ids, {fix}.",
    ),
    "part_of_fit": (
        "most of these rows equal fitted ones, but they are not the fitted table.",
        "They are taken as new, so they count twice among related rows, and get intervals that are "
        "too short.",
        "Name id= in the fit, or fit again on the table as it is now, or transform the fitted "
        "table and then select.",
    ),
    "no_df": (
        "{columns} has no degrees of freedom.",
        "So it is taken as known.",
        "Put them in column 2, or pass df.",
    ),
    "formula": (
        "{columns} is the binomial or Poisson formula of {x}, so it shares its random error.",
        "Rows that are low by chance then look precise, and are shrunk too little.",
        "For better results, {give_sizes}, or else {give_counts}.",
    ),
    "selection": (
        "the rows look selected for significance: their number steps up where {0} is "
        "{threshold:.2f} times {error}.",
        "The estimates then stay too large.",
        "Fit on all rows if you have them, or else {give_threshold} the p-value that they had to "
        "pass.",
    ),
    "sigma": (
        "among rows with like values of {columns}, {x} has only {ratio:.0%} of the variance that "
        "{sigma} states{overstated}.",
        _MISLEADS,
        "If it was computed from {x}, {give_sizes}, or else {give_counts}.",
    ),
    "some_sigmas": (
        "at some values of {columns}, {x} has only {ratio:.0%} of the variance that {sigma} "
        "states{overstated}.",
        "Those rows may be shrunk too far.",
        "If it was computed from {x}, {give_sizes}; {if_replicates}if from rare events, "
        "{give_counts}.",
    ),
    "all_sigmas": (
        "the estimates have only {ratio:.0%} of the variance that {columns} states{overstated}.",
        "No signal can be seen, so with most methods all estimates are equal, or nearly.",
        "{give_errors}",
    ),
    "covariate": (
        "{columns} shares the random error of {x}, as a test statistic, a p-value or a bound "
        "would.",
        _COPIES_NOISE,
        _DROP,
    ),
    "covariate_and_sigma": (
        "{columns} and {sigma} together give back the random error of {x}.",
        _COPIES_NOISE,
        "If it is a count behind {x}, drop it{if_size}.",
    ),
    "covariate_of_variance": (
        "{columns} shares the random error of {sigma}, as a standard deviation or a variance "
        "would.",
        "The fit would trust standard errors that are small by chance.",
        _DROP,
    ),
    "covariate_of_counts": (
        "the counts vary less than {family} noise alone would make them, given {columns} among "
        "the covariates.",
        _COPIES_NOISE,
        "Drop it: a covariate must not be computed from the counts, as a rate is.",
    ),
    "covariate_dropped": (
        "{columns} shares the random error of the estimates or of their standard errors, as a test "
        "statistic, a rate or a bin of them would.",
        "So the fit leaves it out.",
        "Drop it{hint}, or if it was known without the data behind the estimates, check whether "
        "their noise is overstated.",
    ),
    "dispersion": (
        "the counts vary less than {family} noise alone would make them.",
        "So they are shrunk too far.",
        "Check that they were not smoothed, scaled or selected, and that {1} was not computed from "
        "them.",
    ),
    "fractions": (
        "{columns} holds mostly fractions, but is read as counts.",
        "If they are rates, the results are far too low.",
        "In that case, multiply them by the trials or exposure.",
    ),
    "no_sizes": (
        "{columns} was computed from {x}, and seems to come from sample sizes that differ.",
        "Without them, its noise cannot be taken out.",
        _CHECK_SIZES,
    ),
    "not_sizes": (
        "{columns} does not fall as {2} rises, or is finite where {2} is zero.",
        "If those are no sizes, rows are shrunk by the wrong amounts.",
        _CHECK_SIZES,
    ),
    "rounded": (
        "{columns} is rounded too coarsely to tell how it follows {x}.",
        _MISLEADS,
        "Compute it again with more digits, or {give_counts}.",
    ),
    "unstable": (
        "{x} varies less than {columns} allows, even after allowing for a variance that follows "
        "the mean.",
        _TOO_FAR,
        "Check that it holds {sigmas}, and if they come from counts, {give_counts}.",
    ),
    "residuals": (
        "the fit leaves {x} less variance than {columns} states.",
        "So it has copied some of the noise, and its intervals are too short.",
        "Drop any covariate that was computed from the data behind {x}.",
    ),
    "noisy_sigmas": (
        "the standard errors from {columns} look as if they came from a handful of values in each "
        "row.",
        "Taken as known, they can be worse than none.",
        "Name the sample size in n=, or the degrees of freedom in df=.",
    ),
    "unnamed_size": (
        "{columns} seems to hold the sample size behind each estimate, and many are small.",
        "Their standard errors are then noisy, but are taken as known.",
        "Naming n={name!r} will do better, or else df=.",
    ),
    "thousands": (
        "{columns} has {value} in row {row}, which looks like {meant:,.0f} with a point between "
        "the thousands.",
        "It is used as {value}.",
        'If that is wrong, read the file again with that separator: in pandas, thousands=".".',
    ),
    "code": (
        "{columns} has {value} in row {row}, which looks like a code for a missing or special "
        "value.",
        "It is used as a number.",
        "Replace it with what it stands for, or with NaN.",
    ),
    "total": (
        "row {row} looks like the total of the others, judging by {columns}.",
        "It is shrunk as one of them, and pulls them toward itself.",
        "Drop it.",
    ),
    "spelling": (
        "{columns} has {value!r} in row {row}, and also {other!r}.",
        "They are taken as different labels.",
        "If they are one, strip the spaces or spell them alike.",
    ),
    "time_zone": (
        "{columns} has no time zone in {where}, but has one in the other.",
        "Times without one are read as UTC, which shifts them, and makes new labels of them.",
        "Give the column the same zone in both.",
    ),
    "other_labels": (
        "{columns} holds {instead}, but held {other} in fit.",
        "So its labels are all unseen, and get the overall mean.",
        "Convert it in the same way.",
    ),
    "numbers_as_labels": (
        "{columns} holds numbers as text, beside {value!r} in row {row}.",
        "It is read as labels, so their order is lost.",
        "Convert it to numbers, with NaN or null for those that are missing, or else give it a "
        "categorical type.",
    ),
    "lone_labels": (
        "{columns} is text with another label in most rows, as {value!r} in row {row}.",
        "So it can predict little.",
        "If it holds numbers or dates, convert it to those.",
    ),
    "no_signal": (
        "the data have no more spread than their noise explains.",
        "So all estimates are equal, or nearly, but for what any covariates predict.",
        "That may well be right, but if it is a surprise, check that the noise which {1} gives is "
        "not too large.",
    ),
    "alike_groups": (
        "the groups differ no more than chance allows.",
        "So all lie near the overall mean, and their order means little.",
        "That may well be right, but if it is a surprise, check values= and by=.",
    ),
    "ignored_columns": (
        "{estimator} uses no covariates.",
        "It ignores the {extra} column(s) {of_covariates}.",
        "Drop them, or {use_another}.",
    ),
    "rare_events": (
        "{share:.0%} of the rows expect under one event, too few for a normal approximation on any "
        "scale.",
        "Their estimates will be biased.",
        "Instead, {give_counts}.",
    ),
    "no_exposure": (
        "{columns} is 0 beside a positive count in row {row} ({affected} of {total} rows are "
        "affected).",
        "These rows are read as having no information.",
        "If the exposure was rounded, or the count apportioned, give exact values.",
    ),
}
_CATEGORIES: dict[str, type[Warning]] = {
    "all_sigmas": OverstatedNoiseWarning,
    "no_signal": NoSignalWarning,
    "alike_groups": NoSignalWarning,
    "ignored_columns": IgnoredColumnsWarning,
    "rare_events": ApproximationWarning,
    "no_exposure": ApproximationWarning,
    "numbers_as_ids": ApproximationWarning,
    "part_of_fit": ApproximationWarning,
}
# Each remedy, for the caller of an estimator and for the caller of `shrink`.
_REMEDIES = {
    "give_sizes": (
        "use StabilizedShrinker on [x, sigma, n], with n the sample size or exposure",
        "name the sample size or exposure in n=",
    ),
    "if_replicates": (
        "if from a few replicates, use ModeratedShrinker; ",
        "if from a few replicates, name their degrees of freedom in df=; ",
    ),
    "if_size": (
        "; if the sample size, use StabilizedShrinker on [x, sigma, n]",
        "; if the sample size, name it in n=",
    ),
    "give_errors": (
        "Pass the standard error of x, not a variance or the standard deviation of raw values.",
        "A variance belongs in variance=, and the standard deviation of raw values in sd=.",
    ),
    "error": ("{1}", "{1}"),
    "x": ("x", "the estimate"),
    "sigma": ("sigma", "the standard error"),
    "sigmas": ("standard errors", "standard errors"),
    "give_counts": (
        "use AutoCountShrinker or CountNPMLE on the counts",
        "name successes= with trials=, or events= with exposure=",
    ),
    "overstated": (
        " (a margin of error, or estimates that were shrunk already, can look like this)",
        " (a margin of error, which belongs in margin=, or estimates that were shrunk already, can "
        "look like this)",
    ),
    "give_threshold": ("give TruncatedShrinker(selected=...)", "name in selected="),
    "give_range": ("give AutoCountShrinker ", "name "),
    "give_variance": ("pass its square root", "name it in variance="),
    "estimator": ("it", "the estimator in shrinker="),
    "of_covariates": ("after the first {used}", "in covariates="),
    "use_another": ("use {instead}", "leave out shrinker="),
    "covariates": ("X", "covariates="),
    "sizes_place": ("column 2, with covariates after it", "n="),
}
# What takes their place once a role has been named, so that no advice repeats the call.
_REMEDIES_BY_ROLE: dict[str, dict[str, str]] = {
    "variance": {
        "sigma": "variance=",
        "sigmas": "variances of the estimates",
        "error": "the square root of {1}",
        "give_errors": "A standard error belongs in se=, and a standard deviation in sd=.",
    },
    "sd": {
        "sigma": "the standard deviation",
        "sigmas": "standard deviations of raw values",
        "error": "the standard error that {1} gives",
        "give_errors": "Check that sd= and n= describe the values behind each estimate.",
    },
    **{
        role: {
            "error": "its standard error",
            "overstated": " (estimates that were shrunk already can look like this)",
            "give_errors": f"Check what {role}= holds{', and its level=' * (role != 'p_value')}.",
        }
        for role in ("interval", "margin", "p_value")
    },
    **{role: {"overstated": ""} for role in ("successes", "events", "values")},
    "df": {"give_sizes": "name the sample size or exposure in n=, not df=", "if_replicates": ""},
    "n": {"if_size": "", "give_range": "without n=, name "},
    "by": {"give_range": "without by=, name "},
}
_LEADING_COLUMNS = 3


@dataclass(frozen=True)
class Terms:
    """What the caller calls the columns of an estimator's array, if not by their positions."""

    labels: Sequence[str] = ()
    roles: Collection[str] = ()  # those of `shrink` that were named

    @property
    def words(self) -> dict[str, str]:
        words = {name: ways[bool(self.roles)] for name, ways in _REMEDIES.items()}
        for role in self.roles:
            words |= _REMEDIES_BY_ROLE.get(role, {})
        return words


_TERMS: ContextVar[Terms | None] = ContextVar("terms", default=None)


@contextmanager
def in_terms(terms: Terms) -> Iterator[None]:
    """Errors and warnings inside speak in these terms."""
    token = _TERMS.set(terms)
    try:
        yield
    finally:
        _TERMS.reset(token)


def current_terms() -> Terms:
    return _TERMS.get() or Terms()


def column_label(column: int, names: Sequence[Any] | None = None) -> str:
    if column < len(labels := current_terms().labels):
        return labels[column]
    return f"column {column}" + (f" ({names[column]!r})" if names and column < len(names) else "")


def layout_hint(layout: str) -> str:
    """Which column holds what. A caller with names of its own has said that already."""
    return "" if current_terms().labels else layout


@dataclass(frozen=True, eq=False)
class Finding(Stored):
    kind: str
    columns: tuple[int, ...] = (1,)  # those at fault, by their position in the array
    figures: dict[str, Any] = field(default_factory=dict)
    is_heeded: bool = False  # whether the fit leaves out what it spoils

    @property
    def blames_covariates(self) -> bool:
        return self.kind.startswith("covariate")

    @property
    def spoils_risk(self) -> bool:
        """SURE holds again once a covariate is left out, but not if sigma is at fault."""
        return not self.blames_covariates and self.kind != "name"

    @property
    def spoils_mean_curve(self) -> bool:
        """Whether a mean that follows sigma would follow the noise."""
        return self.kind in ("formula", "selection", "sigma", "no_sizes")

    @property
    def spoils_spread_curve(self) -> bool:
        return self.spoils_mean_curve or self.kind == "some_sigmas"

    def message(self, names: Sequence[Any] | None = None) -> str:
        labels = self._labels(names)
        leading = [column_label(column, names) for column in range(_LEADING_COLUMNS)]
        seen, effect, remedy = _WORDING[self.kind]
        if self.is_heeded and self.blames_covariates:
            effect = "This fit leaves out {left_out}."
        elif self.is_heeded and self.spoils_spread_curve:
            what = "typical true value" if self.spoils_mean_curve else "spread of the true values"
            effect = (
                f"{effect[:-1]}, though this fit no longer lets the {what} depend on {{sigma}}."
            )
        text = f"{seen} {effect} {remedy}"
        for name, words in current_terms().words.items():
            text = text.replace(f"{{{name}}}", words)
        text = text.format(
            *leading,
            columns=", together with ".join(labels) + "," * (len(labels) > 1),
            left_out=" and ".join(labels),
            **self.figures,
        )
        return text[0].upper() + text[1:]

    def warn(self, owner: str | None = None, names: Sequence[Any] | None = None) -> None:
        """`owner` is the estimator, which a caller of `shrink` never named."""
        prefix = f"{owner}: " if owner and not current_terms().roles else ""
        warn_caller(prefix + self.message(names), _CATEGORIES.get(self.kind, NoiseModelWarning))

    def diagnosis(self, names: Sequence[Any] | None) -> dict[str, Any]:
        """An entry of ``diagnostics_``."""
        return {
            "check": "covariate" if self.kind == "covariate_of_counts" else self.kind,
            "columns": [column if names is None else names[column] for column in self.columns],
            "left_out": self._left_out(names),
            "message": self.message(names),
        }

    def _labels(self, names: Sequence[Any] | None) -> list[str]:
        # The levels of one covariate are several columns of the array.
        return list(dict.fromkeys(column_label(column, names) for column in self.columns))

    def _left_out(self, names: Sequence[Any] | None) -> list[str]:
        spoilt = self._labels(names) * self.blames_covariates
        sigma = current_terms().words["sigma"]
        spoilt += [f"the curve of the mean in {sigma}"] * self.spoils_mean_curve
        spoilt += [f"the curve of the spread in {sigma}"] * self.spoils_spread_curve
        return spoilt * self.is_heeded


def covariates_at_fault(findings: Iterable[Finding], first_covariate: int) -> tuple[int, ...]:
    """Their positions among the covariates."""
    blaming = (finding for finding in findings if finding.blames_covariates)
    return tuple(column - first_covariate for finding in blaming for column in finding.columns)


@contextmanager
def deferred_warnings() -> Iterator[Deferred]:
    """Collect our warnings, for a worker that has no user's line to point at."""
    collected: Deferred = []
    token = _DEFERRED.set(collected)
    try:
        yield collected
    finally:
        _DEFERRED.reset(token)


def warn_caller(message: str, category: type[Warning]) -> None:
    if (deferred := _DEFERRED.get()) is not None:
        deferred.append((message, category))
        return
    warnings.warn(message, category, stacklevel=len(calls_since_user()) + 1)


def warn_of_limit(work: str, n_steps: int) -> None:
    """Warn that a solver stopped at its limit of steps. `work` says what it was doing."""
    warn_caller(
        f"{work} stopped at its limit of {n_steps:,} steps, before it had converged. Estimates and "
        "intervals may be off. Look for wild rows, or try a plainer call.",
        ConvergenceWarning,
    )


def calls_since_user() -> list[str]:
    """Return the names of the functions from the caller back to, but without, the user's code."""
    frame, names = inspect.currentframe(), []
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        names.append(frame.f_code.co_name)
        frame = frame.f_back
    return names[1:]
