"""What a check of the noise model found, and how it is put to the user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._stored import Stored
from ...exceptions import NoiseModelWarning, NoSignalWarning
from ..data.table import column_label
from ..data.units import Dependence

_STABILIZE = (
    "Use StabilizedShrinker on [x, sigma, n], with n the sample size or exposure, or else "
    "AutoCountShrinker or CountNPMLE on the counts."
)
# For each check: what was seen, and what to do.
_WORDING = {
    "name": (
        "{columns} is named like a variance or a p-value, but is read as the standard error",
        "Pass the standard error, such as the square root of the variance.",
    ),
    "no_df": (
        "{columns} has no degrees of freedom, so it is taken as known",
        "Put them in column 2, or pass df.",
    ),
    "formula": (
        "{columns} is the binomial or Poisson formula of x, so it carries the noise of x",
        _STABILIZE,
    ),
    "selection": (
        "the rows look selected for significance: their number steps up where column 0 is "
        "{detail} times {columns}",
        "Fit on all rows, selected or not, and then predict the selected ones. Otherwise the "
        "estimates stay too large.",
    ),
    "sigma": (
        "around a curve in {columns}, x has only {detail} of the variance that sigma states. "
        "Sigma seems to have been computed from x",
        _STABILIZE,
    ),
    "some_sigmas": (
        "at some values of {columns}, x has only {detail} of the variance that sigma states",
        "If sigma was computed from x, use StabilizedShrinker; from a few replicates, "
        "ModeratedShrinker; from rare events, AutoCountShrinker or CountNPMLE.",
    ),
    "all_sigmas": (
        "the estimates have only {detail} of the variance that {columns} states. No signal can "
        "be seen, so if a prior is fitted, all estimates are equal",
        "Pass the standard error of x, not a variance or the standard deviation of raw values.",
    ),
    "covariate": (
        "{columns} carries the noise of x, as a test statistic, a p-value or a bound would",
        "Drop it from X: a covariate must be known without the data behind x.",
    ),
    "covariate_and_sigma": (
        "{columns} and sigma together give back the noise of x",
        "If it is the sample size, use StabilizedShrinker. If it is a count behind x, drop it.",
    ),
    "covariate_of_variance": (
        "{columns} carries the noise of sigma, as a standard deviation or a variance would",
        "Drop it from X: a covariate must be known without the data behind x.",
    ),
    "no_sizes": (
        "{columns} was computed from x, and seems to come from sample sizes that differ",
        "Put the sample sizes or exposures in column 2.",
    ),
    "not_sizes": (
        "{columns} does not fall as column 2 rises, or is finite where column 2 is zero",
        "Put the sample sizes or exposures in column 2, and covariates after it.",
    ),
    "rounded": (
        "{columns} is rounded too coarsely to tell how it follows x",
        "Compute it again with more digits, or use AutoCountShrinker or CountNPMLE on the counts.",
    ),
    "unstable": (
        "even on the stabilised scale, x varies less than {columns} allows",
        "Check that it holds standard errors. For counts, use AutoCountShrinker or CountNPMLE.",
    ),
    "residuals": (
        "the fit leaves x less variance than {columns} states",
        "Drop any covariate that was computed from the data behind x.",
    ),
}


class OverstatedNoiseWarning(NoSignalWarning, NoiseModelWarning):
    """There is less spread than noise, so there is no signal and the noise model is wrong too."""


@dataclass(frozen=True)
class Finding(Stored):
    check: str
    detail: str = ""
    covariates: tuple[int, ...] = ()  # those at fault. If none, sigma is.

    def columns(self, first_covariate: int) -> list[int]:
        return [first_covariate + index for index in self.covariates] or [1]

    def message(self, names: Sequence[Any] | None, first_covariate: int) -> str:
        labels = (column_label(column, names) for column in self.columns(first_covariate))
        seen, advice = _WORDING[self.check]
        seen = seen.format(columns=", together with ".join(labels), detail=self.detail)
        return f"{seen[0].upper()}{seen[1:]}. {advice}"

    @property
    def category(self) -> type[Warning]:
        return OverstatedNoiseWarning if self.check == "all_sigmas" else NoiseModelWarning

    @property
    def spoils_risk(self) -> bool:
        """SURE holds again once a covariate is left out, but not if sigma is at fault."""
        return not self.covariates and self.check != "name"

    @property
    def spoils_mean_curve(self) -> bool:
        """Whether a mean that follows sigma would follow the noise."""
        return self.check in ("formula", "selection", "sigma", "no_sizes")

    @property
    def spoils_spread_curve(self) -> bool:
        return self.spoils_mean_curve or self.check == "some_sigmas"


def covariates_at_fault(findings: list[Finding]) -> tuple[int, ...]:
    return tuple(index for finding in findings for index in finding.covariates)


def safe_dependence(findings: list[Finding], allowed: Dependence) -> Dependence:
    return Dependence(
        mean=allowed.mean and not any(finding.spoils_mean_curve for finding in findings),
        spread=allowed.spread and not any(finding.spoils_spread_curve for finding in findings),
    )
