"""What a fit did, in plain words."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core.data.sampling import SUMMARY_ROWS, spaced_positions
from .._core.posteriors.methods import has_posterior
from .._core.related.fit import OWN
from .._core.tuning.weighing import MEANINGS
from .._core.utils.arrays import Array, Mask
from .._stored import Stored
from ..groups import CenteredShrinker, GroupRule
from ..noise import StabilizedShrinker
from ._adjusting import NOISE, Adjuster
from ._frames import read_columns
from ._groups import Groups
from ._reading import Reader
from ._related import Related
from ._roles import FAMILIES, Roles

_LINE_WIDTH, _LISTED_ROWS = 88, 5
# Candidates with less weight go unmentioned.
_LEAST_WEIGHT = 0.05
# With fewer rows, held-out SURE is too noisy to quote.
_FEW_ROWS = 500
_PURPOSES = {
    "AutoShrinker": "for estimates whose standard errors are known",
    "ModeratedShrinker": "for standard errors from a few replicates",
    "StabilizedShrinker": "for estimates with sample sizes",
    "AutoCountShrinker": "for counts",
    "VectorShrinker": "for several estimates of each row",
    "TruncatedShrinker": "for selected rows or bounded true values",
    "SharedControlShrinker": "for differences from shared controls",
}
# Each takes its own role's value, and the others by name.
_ASSUMPTIONS = {
    "interval": "{0} are {level:.4g}% confidence limits, from {law}.",
    "margin": "{0} is half a {level:.4g}% confidence interval, from {law}.",
    "p_value": "{0} is two-sided, from {law}.",
    "scale": "The values are ratios, and are shrunk on the log scale. std is that of the log.",
    "bounds": "True values lie between {0[0]:g} and {0[1]:g}.",
    "selected": "Only rows with a two-sided p-value under {0:g} are shown.",
    "suppressed": "A missing count lies between {0[0]:g} and {0[1]:g}.",
    "weights": "{0} holds survey weights, so each group counts by its effective sample size.",
    "control": "Rows with the same {0} share a control, whose standard error is {control_se}.",
}


@dataclass(frozen=True, eq=False)
class Report(Stored):
    model: str
    error: str
    rows: str
    checks: tuple[str, ...]
    assumed: str
    relations: str

    def summary(self) -> Summary:
        checks = self.checks or ("Nothing was found that contradicts the model.",)
        titles = "Model", "Assumed", "Relations", "Error", "Rows", *["Checks"] * len(checks)
        texts = self.model, self.assumed, self.relations, self.error, self.rows, *checks
        return Summary([(title, text) for title, text in zip(titles, texts, strict=True) if text])


class Summary(str):
    """Text to print, which a notebook shows as a table."""

    _lines: Sequence[tuple[str, str]]

    def __new__(cls, lines: Sequence[tuple[str, str]]) -> Self:
        wrap = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ").fill
        summary = super().__new__(cls, "\n".join(wrap(f"{title}: {text}") for title, text in lines))
        summary._lines = lines
        return summary

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # a pickle must name no private class

    def _repr_html_(self) -> str:
        style = 'style="text-align: left; vertical-align: top; padding: 0.2em 0.5em"'
        rows = (
            f'<tr><th scope="row" {style}>{title}</th><td {style}>{html.escape(text)}</td></tr>'
            for title, text in self._lines
        )
        # The classes keep a notebook from reading the dollar signs in a name as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def describe_model(model: Any, reader: Reader) -> str:
    roles, name = reader.roles, type(model).__name__
    if isinstance(model, GroupRule):
        noise = "binomial noise" if model.counts else "noise that is learned from the groups"
        return f"The mean of {roles.measured[0]!r} in each group, with {noise}."
    text = f"{name}, {_PURPOSES[name]}." if name in _PURPOSES else f"{model!r}."
    weighed = model if hasattr(model, "leaderboard_") else getattr(model, "shrinker_", model)
    if board := getattr(weighed, "leaderboard_", None):
        shares = sorted(zip(board["weight"], board["name"], strict=True), reverse=True)
        used = (f"{MEANINGS.get(n, n)} ({w:.0%})" for w, n in shares if w >= _LEAST_WEIGHT)
        text += f" Held-out rows chose {' and '.join(used)}."
    if len(roles.measured) > 1 and model.noise_correlation is None:
        text += (
            " It takes the errors in a row as independent. If they come from the same subjects, "
            'pass shrinker=VectorShrinker(noise_correlation), with a matrix or "estimate".'
        )
    elif len(roles.measured) > 1 and isinstance(model.noise_correlation, str):
        pairs = model.noise_correlation_[np.triu_indices(len(roles.measured), 1)]
        text += (
            f" The errors' correlations were estimated, at {pairs.min():.2f} to {pairs.max():.2f}."
        )
    if reader.covariates and model._uses_covariates:
        names = [*map(repr, dict.fromkeys(reader.sources))]
        names += [f"{name!r} (its levels are pooled)" for name in reader.covariates.many]
        text += f" The covariates are {', '.join(names)}."
    return text + " It has no posterior, so it gives no uncertainty." * (not has_posterior(model))


def describe_assumptions(roles: Roles) -> str:
    """What the user stated about the table, which the data could not show."""
    given: dict[str, Any] = {
        role: " and ".join(map(repr, names)) for role, names in roles.names.items()
    }
    given |= roles.constants | roles.settings
    words = given | {"level": 100 * given.get("level", 0)}
    words["law"] = "Student's t" if "df" in roles else "the normal distribution"
    texts = [text.format(given[r], **words) for r, text in _ASSUMPTIONS.items() if r in roles]
    if roles.form in FAMILIES and "n" in roles:
        texts.append(f"The counts are weighted, and come from samples of size {given['n']}.")
    if roles.form in FAMILIES and roles.is_grouped:
        texts.append("The counts in a group have one rate, and are summed.")
    return " ".join(texts)


def describe_relations(related: Related | None, adjuster: Adjuster | None) -> str:
    texts = []
    if related:
        texts.append(f"The variance of the true values is {_shares(related.variances)}.")
        if not related.share:
            texts.append("That is no more than chance, so they were not used.")
        elif related.share < 1 - _LEAST_WEIGHT:
            texts.append(
                f"It is in doubt whether they help, so they have {related.share:.0%} of the "
                "weight, and the fit without them has the rest."
            )
    if adjuster:
        for name, _, slope, error in adjuster.effect_lines()[: len(adjuster.numbers)]:
            texts.append(
                f"{name!r} does not vary, so it adjusts nothing."
                if np.isnan(slope)
                else f"One unit of {name!r} adds {slope:.4g} (standard error {error:.2g})."
            )
        texts.append(f"The adjusted rows' variance is {_shares(adjuster.variances)}.")
    return " ".join(texts)


def _shares(variances: dict[Any, float]) -> str:
    words, total = {OWN: "each unit's own", NOISE: "noise within groups"}, sum(variances.values())
    return ", ".join(
        f"{v / total:.0%} {words.get(name, repr(name))}" for name, v in variances.items()
    )


def describe_zeros(model: Any, X: Array, roles: Roles) -> str:
    """Say how many true values are taken to be exactly zero, or for ratios one, if enough are."""
    if roles.form != "estimate" or len(roles.measured) > 1 or not has_posterior(model):
        return ""
    model, X = _sampled(model, X, _FEW_ROWS)
    posterior = model.posterior(X)
    chances = posterior._tails("t", 0.0)[:, 1][posterior.std() > 0]
    if not len(chances) or chances.mean() < _LEAST_WEIGHT:
        return ""
    value = "one" if "scale" in roles else "zero"
    return f" About {chances.mean():.0%} of the true values are taken to be exactly {value}."


def describe_error(model: Any, X: Array, names: tuple[Any, ...], is_in_doubt: bool) -> str:
    if is_in_doubt:
        return "How much was removed cannot be told, because the noise model is in doubt."
    reductions, source = [getattr(model, "error_reduction_", np.nan)], "held-out rows"
    if np.isnan(reductions[0]) or len(X) < _FEW_ROWS or isinstance(model, StabilizedShrinker):
        model, X = _sampled(model, X)
        raw, sigma = (each.reshape(len(X), -1) for each in model._raw(X))
        if has_posterior(model):
            mean, std = (
                each.reshape(raw.shape) for each in (model.predict(X), model.posterior(X).std())
            )
            after, before, source = std**2, std**2 + (raw - mean) ** 2, "the fitted model"
        else:
            after, before = model._losses(X)[:, np.newaxis], sigma**2
            source = "the training rows, which flatter it"
        known = np.isfinite(after + before + sigma)
        after, before = (np.where(known, each, 0).sum(axis=0) for each in (after, before))
        reductions = list(
            1 - np.maximum(after, 0) / np.where(before > 0, before, np.inf) - (before == 0)
        )
    shares = ", ".join(
        f"{share:.0%}" + f" for {name!r}" * (len(names) > 1)
        for share, name in zip(reductions, names, strict=True)
    )
    return f"The share of squared error removed is probably {shares}, judged by {source}."


def _sampled(model: Any, X: Array, size: int = SUMMARY_ROWS) -> tuple[Any, Array]:
    """Return enough rows for a summary, and the model for those."""
    if len(X) <= size:
        return model, X
    rows = spaced_positions(len(X), size)
    return model[rows] if isinstance(model, CenteredShrinker) else model, X[rows]


def describe_rows(
    model: Any, reader: Reader, data: Any, X: Array, n_rows: int, is_related: bool
) -> str:
    """`n_rows` counts the whole table's."""
    text, n_missing = f"{n_rows:,}.", 0
    if is_grouped := isinstance(data, Groups):
        text, n_missing = f"{n_rows:,} in {len(X):,} groups.", data.n_missing
        labels = read_columns(data.keys, reader.roles.names["by"]).values()
        if unlabelled := data.n_rows[np.any([c.missing for c in labels], axis=0)].sum():
            text += f" A missing label, which {unlabelled:,} have, is a label like any other."
    if is_sampled := not is_grouped and len(X) < n_rows:
        text += f" The fit used a sample of {len(X):,}, to which these counts refer."
    noun = "group" if is_grouped else "row"
    reasons = [
        f"{rows.sum():,} with {reason}" + ("" if is_sampled else f" ({_listed(noun, rows)})")
        for reason, rows in _left_out(model, reader, X, is_related).items()
        if rows.any()
    ]
    reasons += [f"{n_missing:,} with no value"] * bool(n_missing)
    return text + (
        f" Left out of the fit: {'; '.join(reasons)}." if reasons else " None was left out."
    )


def _listed(noun: str, rows: Mask) -> str:
    positions = np.flatnonzero(rows)
    shown = [*map(str, positions[:_LISTED_ROWS]), *["..."] * (len(positions) > _LISTED_ROWS)]
    return f"{noun}{'s' * (len(positions) > 1)} {', '.join(shown)}"


def _left_out(model: Any, reader: Reader, X: Array, is_related: bool) -> dict[str, Mask]:
    guess = "what their relatives suggest" if is_related else "the typical value"
    raw, sigma = (each.reshape(len(X), -1) for each in model._raw(X))
    if raw.shape[1] > 1:
        absent = np.isnan(raw) | ~(sigma < np.inf)
        return {
            "no estimate at all, which get the typical value": absent.all(axis=1),
            "some estimate missing, which comes from the row's others": absent.any(axis=1)
            & ~absent.all(axis=1),
        }
    is_blank = X[:, 1] == 0 if reader.family else sigma[:, 0] == np.inf
    if isinstance(model, GroupRule):
        return {f"no information, which get {guess}": X[:, 0] == 0}
    # A single value has no standard error, but the fit gives it one.
    given = np.column_stack(
        [X[:, 0], X[:, 1] if reader.family else sigma, X[:, 2 : reader.n_leading]]
    )
    if "suppressed" in reader.roles:  # a hidden count is no missing one
        given = given[:, 1:]
    if "control" in reader.roles:  # a row with no label has a control of its own
        given = np.column_stack([given[:, :2], model._read(X).control_se])
    is_missing = np.isnan(given).any(axis=1) & ~is_blank
    is_unknown = reader.lacks_covariates(X) & ~is_missing & model._uses_covariates
    return {
        "a missing number, which get no estimate": is_missing,
        f"no information, which get {guess}": is_blank & ~is_unknown,
        "a standard error of zero, which keep their value": (sigma[:, 0] == 0)
        & ~is_missing
        & ~is_unknown
        & (not reader.family),
        "a missing covariate or lone category, which are shrunk without covariates": is_unknown,
    }
