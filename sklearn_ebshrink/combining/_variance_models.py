"""The models of the means that :class:`ModeratedShrinker` weighs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._core.base.posterior import count_components, posterior_in_user_units
from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker
from .._core.data.rows import Rows
from .._core.data.units import Dependence, UserUnits
from .._core.mixtures.row_mixtures import RowMixtures
from .._core.noise.moderation import Moderator
from .._core.tuning.scoring import TemperedScoring
from .._core.utils.arrays import Array
from .._stored import Stored
from ..priors import CLOSE, NPMLE
from ._inner import fit_copy
from ._stacking import stacking_terms

# Each model: its shrinker, and the noise that it assumes.
MODELS: dict[str, tuple[BaseShrinker, str]] = {
    "normal": (CLOSE("normal", curves=False), "moderated"),
    "student": (NPMLE(smoothing=0.15), "student"),
    "student_scaled": (CLOSE(smoothing=0.15), "student_scaled"),
    "close": (CLOSE(smoothing=0.3), "moderated"),
    "one_variance": (CLOSE(smoothing=0.3), "prior"),
}
# The pair that shares the weight unless SURE says otherwise, by whether large effects come with
# large variances. Each pair brackets its case.
REFERENCES = {False: ("student", "student_scaled"), True: ("student_scaled", "one_variance")}


@dataclass(frozen=True, eq=False)
class ModeratedRule(Stored):
    """A rule that sees the moderated rows under its own assumption about their noise."""

    moderator: Moderator
    noise: str
    inner: RescaledRule

    @property
    def n_components(self) -> int:
        return count_components(self.inner)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        return self.inner.shift(_as_seen(self.moderator, self.noise, rows))

    def center(self, covariates: Array) -> Array:
        return self.inner.center(covariates)

    def posterior(self, rows: Rows, for_signs: bool) -> RowMixtures:
        return posterior_in_user_units(
            self.inner, _as_seen(self.moderator, self.noise, rows), for_signs
        )


def _as_seen(moderator: Moderator, noise: str, rows: Rows) -> Rows:
    if noise.startswith("student"):
        return moderator.with_total_df(rows)
    sigma = moderator.pooled_sigma(rows) if noise == "prior" else rows.sigma
    return replace(rows, sigma=sigma, df=None, known=None)


def fit_model(
    name: str, moderator: Moderator, dependence: Dependence, rows: Rows
) -> tuple[RescaledRule, bool]:
    """The rule, and whether it has collapsed."""
    shrinker, noise = MODELS[name]
    dependence = replace(dependence, on_true_sigma=noise == "student_scaled")
    fitted = fit_copy(shrinker, _as_seen(moderator, noise, rows), dependence)
    return RescaledRule(
        ModeratedRule(moderator, noise, fitted.rule_), UserUnits()
    ), fitted.collapsed_


def model_log_likelihood(rule: RescaledRule, rows: Rows) -> float:
    """In standard units, which the two t models share."""
    model = cast(ModeratedRule, rule.standard)
    standard = model.inner.units.standardize(_as_seen(model.moderator, model.noise, rows))
    return float(cast(Any, model.inner.standard).log_density(standard).sum())


def model_terms(
    moderator: Moderator, dependence: Dependence, scoring: TemperedScoring, train: Rows, test: Rows
) -> tuple[Array, Array]:
    test = scoring.capped(test)
    rules = (fit_model(name, moderator, dependence, train)[0] for name in MODELS)
    results = [
        moderator.stein_terms(partial(scoring.lattice.stein_terms, rule.shift), test)
        for rule in rules
    ]
    sigmas, shifts, slopes = np.array(results).swapaxes(0, 1)
    return stacking_terms(sigmas[0], shifts, slopes), scoring.weights(test)
