"""Five exponential families, as Tweedie's formula needs them.

With natural parameter eta and carrier ``h``, ``E[eta | x] = (log f)'(x) - (log h)'(x)``. Each
family smooths on a scale ``y`` where the noise is about ``sigma``, whatever eta is. By the chain
rule, its estimate is ``unshrunk + gain * score``, where `score` is the slope of the log density
of ``y``. Throughout, `known` is the exposure, trials, r, shape or beta.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from .._core.data.table import InputTable
from .._core.findings import Finding, layout_hint
from .._core.utils.arrays import Array

# Anscombe's offset, which keeps the scale smooth at a count of zero.
_OFFSET = 3 / 8
_USE_EXACT = "For rates, use AutoCountShrinker or CountNPMLE."


class Evaluation(NamedTuple):
    estimate: Array
    score: Array
    score_slope: Array


Evaluate = Callable[[Array, Array], Evaluation]


class Family(ABC):
    layout: str
    upper_limit = np.inf

    @abstractmethod
    def check(self, table: InputTable) -> None:
        """Reject observations that the family cannot produce."""

    def weakness(self, x: Array, known: Array) -> str | None:
        """Why a kernel estimate would be poor on these rows, if it would."""
        if x.mean() < 1:
            return f"The mean count is under 1, too low to smooth. {_USE_EXACT}"
        return None

    @abstractmethod
    def stabilize(self, x: Array, known: Array) -> tuple[Array, Array]:
        """Return ``y`` and ``sigma``."""

    @abstractmethod
    def tweedie_terms(self, x: Array, known: Array) -> tuple[Array, Array]:
        """Return ``unshrunk`` and ``gain``."""

    @abstractmethod
    def risk(self, x: Array, known: Array, evaluate: Evaluate, upper_bound: bool) -> Array:
        """Return an unbiased estimate of a rule's loss, up to a term that is free of the rule.

        Every Bayes rule moves one way with `x`. The `upper_bound` counts a move the other way as
        an equal one in the right direction, and so gives a wild rule no credit for it.
        """


class Poisson(Family):
    layout = "Column 0 holds the counts and column 1 their exposures."

    def check(self, table: InputTable) -> None:
        _reject_events_without_exposure(table, self.layout)

    def stabilize(self, x: Array, known: Array) -> tuple[Array, Array]:
        return np.sqrt((x + _OFFSET) / known), 0.5 / np.sqrt(known)

    def tweedie_terms(self, x: Array, known: Array) -> tuple[Array, Array]:
        padded = x + _OFFSET
        return digamma(x + 1) - np.log(known) - 0.5 / padded, 0.5 / np.sqrt(padded * known)

    def risk(self, x: Array, known: Array, evaluate: Evaluate, upper_bound: bool) -> Array:
        """Deviance per unit of exposure, by ``E[exposure * rate * g(x)] = E[x * g(x - 1)]``."""
        estimate, one_fewer = _with_one_fewer(x, known, evaluate, upper_bound)
        return np.exp(estimate) - x / known * one_fewer


class Binomial(Family):
    layout = "Column 0 holds the successes and column 1 the trials."

    def check(self, table: InputTable) -> None:
        table.reject_excess_successes(0)

    def weakness(self, x: Array, known: Array) -> str | None:
        if min(x.mean(), (known - x).mean()) < 1:
            return f"Rows average under one success or failure, too few to smooth. {_USE_EXACT}"
        return None

    def stabilize(self, x: Array, known: Array) -> tuple[Array, Array]:
        y = np.arcsin(np.sqrt((x + _OFFSET) / (known + 2 * _OFFSET)))
        return y, 0.5 / np.sqrt(known + 0.5)

    def tweedie_terms(self, x: Array, known: Array) -> tuple[Array, Array]:
        successes, failures = x + _OFFSET, known - x + _OFFSET
        carrier = digamma(x + 1) - digamma(known - x + 1)
        return carrier - 0.5 / successes + 0.5 / failures, 0.5 / np.sqrt(successes * failures)

    def risk(self, x: Array, known: Array, evaluate: Evaluate, upper_bound: bool) -> Array:
        """The log loss on one trial that is left out: data thinning, averaged over all choices."""
        rest = np.maximum(known - 1, 0)
        without_success = evaluate(np.maximum(x - 1, 0), rest).estimate
        without_failure = evaluate(np.minimum(x, rest), rest).estimate
        if upper_bound:
            without_success, without_failure = np.sort([without_success, without_failure], axis=0)
        rate = x / known
        loss_of_success = np.logaddexp(0, -without_success)
        return rate * loss_of_success + (1 - rate) * np.logaddexp(0, without_failure)


class NegativeBinomial(Family):
    layout = "Column 0 holds the counts and column 1 their parameter r."
    upper_limit = 0.0

    def check(self, table: InputTable) -> None:
        _reject_events_without_exposure(table, self.layout)

    def stabilize(self, x: Array, known: Array) -> tuple[Array, Array]:
        return np.arcsinh(np.sqrt((x + _OFFSET) / known)), 0.5 / np.sqrt(known)

    def tweedie_terms(self, x: Array, known: Array) -> tuple[Array, Array]:
        padded, total = x + _OFFSET, x + _OFFSET + known
        carrier = digamma(x + 1) - digamma(x + known)
        return carrier - 0.5 / padded - 0.5 / total, 0.5 / np.sqrt(padded * total)

    def risk(self, x: Array, known: Array, evaluate: Evaluate, upper_bound: bool) -> Array:
        """The deviance in p, by ``E[p * g(x)] = E[x / (x + r - 1) * g(x - 1)]``."""
        estimate, one_fewer = _with_one_fewer(x, known, evaluate, upper_bound)
        return np.exp(estimate) - x / (np.maximum(x - 1, 0) + known) * one_fewer


class _Continuous(Family):
    def weakness(self, x: Array, known: Array) -> str | None:
        if known.min() <= 2:
            return "Where column 1 is 2 or less, estimates have infinite variance and can be huge."
        return None

    def risk(self, x: Array, known: Array, evaluate: Evaluate, upper_bound: bool) -> Array:
        """The squared error times ``(sigma**2 / gain)**2``, by Stein's integration by parts."""
        _, score, slope = evaluate(x, known)
        if upper_bound:
            flat = score - self.unshrunk_slope(x, known)  # the slope at which the rule is flat
            slope = flat + np.abs(slope - flat)
        return self.stabilize(x, known)[1] ** 4 * (score**2 + 2 * slope)

    @abstractmethod
    def unshrunk_slope(self, x: Array, known: Array) -> Array:
        """Return the derivative of ``unshrunk`` in ``y``, over ``gain``."""


class Gamma(_Continuous):
    layout = "Column 0 holds the positive observations and column 1 their shapes."

    def check(self, table: InputTable) -> None:
        x, shape = table.values[:, :2].T
        table.reject(0, (x == 0) & (shape > 0), "Zero in data", self.layout)

    def stabilize(self, x: Array, known: Array) -> tuple[Array, Array]:
        return np.log(x) - digamma(known), np.sqrt(polygamma(1, known))

    def tweedie_terms(self, x: Array, known: Array) -> tuple[Array, Array]:
        return known / x, -1 / x

    def unshrunk_slope(self, x: Array, known: Array) -> Array:
        return known


class Beta(_Continuous):
    """The sufficient statistic is ``log(x)``, and its negative is nearly gamma-distributed."""

    layout = "Column 0 holds observations strictly between 0 and 1, and column 1 their beta."

    def check(self, table: InputTable) -> None:
        x, beta = table.values[:, :2].T
        table.reject(0, ((x == 0) | (x >= 1)) & (beta > 0), "Values outside (0, 1)", self.layout)

    def stabilize(self, x: Array, known: Array) -> tuple[Array, Array]:
        return Gamma().stabilize(-np.log(x), known)

    def tweedie_terms(self, x: Array, known: Array) -> tuple[Array, Array]:
        return (known - 1) * x / (1 - x) - 1 / np.log(x), 1 / np.log(x)

    def unshrunk_slope(self, x: Array, known: Array) -> Array:
        return (known - 1) * x * (np.log(x) / (1 - x)) ** 2 + 1


def _with_one_fewer(
    x: Array, known: Array, evaluate: Evaluate, upper_bound: bool
) -> tuple[Array, Array]:
    """Return the estimates at each count and at the one below it."""
    estimate = evaluate(x, known).estimate
    # At a count of zero the second is multiplied by zero, so any value will do.
    one_fewer = evaluate(np.maximum(x - 1, 0), known).estimate
    return estimate, estimate - np.abs(estimate - one_fewer) if upper_bound else one_fewer


def _reject_events_without_exposure(table: InputTable, layout: str) -> None:
    """An error, or a warning where the table's own rounding could account for the row."""
    count, exposure = table.values[:, :2].T
    if not (unexposed := (count > 0) & (exposure == 0)).any():
        return
    given = exposure[~np.isnan(exposure)]
    # In a column of mostly 0, 1 and 2, a zero is a short exposure that was rounded down.
    is_coarse = not (given % 1).any() and np.isin([1, 2], given).all() and np.median(given) <= 2
    if not is_coarse:
        hint = f"{layout_hint(layout)} Mark an unknown exposure with NaN."
        table.reject(0, unexposed & (count % 1 == 0), "Events with zero exposure", hint)
    figures = {
        "row": int(unexposed.argmax()),
        "affected": int(unexposed.sum()),
        "total": len(count),
    }
    Finding("no_exposure", (1,), figures).warn(table.owner, table.names)


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "binomial": Binomial(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "beta": Beta(),
}
