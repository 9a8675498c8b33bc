"""Weights on the simplex that minimise held-out SURE, and the rule that they make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.base.posterior import count_components, posterior_in_user_units
from .._core.base.rule import RescaledRule, stein_risk
from .._core.base.shrinker import BaseShrinker
from .._core.data.rows import Rows, zeroed
from .._core.data.units import Dependence
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.tuning.moments import HeldOutMoments
from .._core.tuning.scoring import TemperedScoring
from .._core.tuning.simplex import TIE_BREAK, minimize_on_simplex
from .._core.utils.arrays import Array, Mask
from .._stored import Stored
from ._inner import fit_copy, rows_for


@dataclass(frozen=True, eq=False)
class StackedRule(Stored):
    """A weighted mean of rules. Its posterior is a mixture of theirs."""

    weights: Array
    rules: tuple[RescaledRule, ...]
    uses_covariates: tuple[bool, ...]
    left_out: tuple[int, ...]  # covariates that the rules see as zero
    for_posterior: StackedRule | None = None  # other weights, where the posterior has its own

    @staticmethod
    def of(
        fitted: Sequence[BaseShrinker], weights: Array, left_out: tuple[int, ...]
    ) -> StackedRule:
        used = [shrinker for shrinker, weight in zip(fitted, weights, strict=True) if weight > 0]
        rules, uses_covariates = zip(*((s.rule_, s._uses_covariates) for s in used), strict=True)
        return StackedRule(weights[weights > 0], rules, uses_covariates, left_out)

    @property
    def n_components(self) -> int:
        return sum(map(count_components, (self.for_posterior or self).rules))

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        shifts, slopes = zip(*(rule.shift(part) for rule, part in self._with(rows)), strict=True)
        return self._average(shifts), self._average(slopes)

    def center(self, covariates: Array) -> Array:
        covariates = zeroed(covariates, self.left_out)
        pairs = zip(self.rules, self.uses_covariates, strict=True)
        return self._average(
            [rule.center(covariates if uses else covariates[:, :0]) for rule, uses in pairs]
        )

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        stack = self.for_posterior or self
        parts = [posterior_in_user_units(rule, part, for_signs) for rule, part in stack._with(rows)]
        return RowMixtures.blend(parts, stack.weights.tolist())

    def _with(self, rows: Rows) -> list[tuple[RescaledRule, Rows]]:
        rows = replace(rows, covariates=zeroed(rows.covariates, self.left_out))
        pairs = zip(self.rules, self.uses_covariates, strict=True)
        return [(rule, rows_for(uses, rows)) for rule, uses in pairs]

    def _average(self, values: Sequence[Array]) -> Array:
        return self.weights @ np.array(values)


def held_out_terms(
    candidates: Sequence[BaseShrinker],
    dependence: Dependence,
    scoring: TemperedScoring,
    train: Rows,
    test: Rows,
) -> tuple[Array, Array]:
    test = scoring.capped(test)
    shared: dict[Any, Any] = {}
    fitted = (fit_copy(candidate, train, dependence, shared) for candidate in candidates)
    results = [
        scoring.lattice.stein_terms(each.rule_.shift, rows_for(each._uses_covariates, test))
        for each in fitted
    ]
    shifts, slopes = np.array(results).swapaxes(0, 1)
    return stacking_terms(test.sigma, shifts, slopes), scoring.weights(test)


def stacking_terms(sigma: Array, shifts: Array, slopes: Array) -> Array:
    """For each held-out row: every candidate's SURE, every candidate's shift, and ``sigma**2``."""
    return np.vstack([stein_risk(sigma, shifts, slopes), shifts, sigma**2])


class HeldOutRisks:
    """What the moments of :func:`stacking_terms` say about the candidates and their mixtures."""

    def __init__(self, moments: HeldOutMoments) -> None:
        size = len(moments.mean) // 2
        self.moments, self.risks, self.raw_risk = moments, moments.mean[:size], moments.mean[-1]
        self.products = moments.second_moments[size:-1, size:-1]

    def errors_of_differences_from(self, reference: Array) -> Array:
        """`reference` holds weights of the candidates."""
        contrasts = np.eye(len(self.risks), len(self.moments.mean))
        contrasts[:, : len(reference)] -= reference
        return self.moments.standard_errors(contrasts)

    def risk_of(self, weights: Array) -> float:
        # A mixture's SURE is linear in the weights, but for the square of its shift.
        return float(weights @ (self.risks - np.diag(self.products) + self.products @ weights))

    def best_weights(self, se_penalty: float, reference: Array, eligible: Mask) -> Array:
        """Each candidate pays for the uncertainty of its advantage over the `reference` weights."""
        choices = np.eye(len(reference))[eligible]
        penalties = se_penalty * self.errors_of_differences_from(reference)[eligible]
        if reference.max() < 1:  # a mixture is a choice of its own
            choices, penalties = np.vstack([reference, choices]), np.append(0, penalties)
        linear = (choices @ (self.risks - np.diag(self.products)) + penalties) / self.raw_risk
        linear += TIE_BREAK * np.arange(len(linear))
        quadratic = choices @ self.products @ choices.T / self.raw_risk
        return minimize_on_simplex(quadratic, linear) @ choices
