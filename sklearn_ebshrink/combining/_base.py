"""What the estimators that weigh candidates on held-out rows share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.base.posterior import PosteriorShrinker
from .._core.data.rows import Rows, zeroed
from .._core.data.sampling import covering_positions
from .._core.data.table import column_label
from .._core.data.units import Training, Units, UserUnits
from .._core.noise.findings import Finding, covariates_at_fault, safe_dependence
from .._core.tuning.leaderboard import leaderboard, penalty_for
from .._core.tuning.moments import Terms
from .._core.tuning.search import SearchMixin
from .._core.utils.arrays import Array, Mask
from .._core.utils.parameters import check_number
from ._stacking import HeldOutRisks

# More rows would hardly change a handful of weights.
_MAX_WEIGHING_ROWS = 100_000


class BaseStack(SearchMixin, PosteriorShrinker):
    se_penalty: float

    def _units(self, rows: Rows) -> Units:
        return UserUnits()  # the candidates choose their own

    def _check_search_parameters(self) -> None:
        check_number("se_penalty", self.se_penalty, at_least=0)
        super()._check_search_parameters()

    def _screen(self, data: Training, findings: list[Finding]) -> tuple[Training, tuple[int, ...]]:
        """Record the findings, and leave out what reads the noise. Also return which covariates."""
        self._findings = findings
        self.diagnostics_ = [self._diagnosis(finding) for finding in findings]
        left_out = covariates_at_fault(findings)
        dependence = safe_dependence(findings, data.dependence)
        rows = replace(data.rows, covariates=zeroed(data.rows.covariates, left_out))
        return replace(data, rows=rows, dependence=dependence), left_out

    def _noise_findings(self, rows: Rows) -> list[Finding]:
        return self._findings

    def _diagnosis(self, finding: Finding) -> dict[str, Any]:
        names, columns = self._column_names, finding.columns(self._first_covariate)
        left_out = [column_label(column, names) for column in columns if finding.covariates]
        left_out += ["the curve of the mean in sigma"] * finding.spoils_mean_curve
        left_out += ["the curve of the spread in sigma"] * finding.spoils_spread_curve
        return {
            "check": finding.check,
            "columns": columns if names is None else [names[column] for column in columns],
            "left_out": left_out,
            "message": super()._describe(finding),
        }

    def _describe(self, finding: Finding) -> str:
        left_out = " and ".join(self._diagnosis(finding)["left_out"])
        return super()._describe(finding) + (left_out and f" This fit leaves out {left_out}.")

    def _weigh(
        self,
        data: Training,
        terms: Terms,
        names: list[str],
        reference: Array,
        eligible: Mask,
        max_rows: int | None = None,
    ) -> None:
        """Set the weights and their risk. Weak evidence leaves them at `reference`."""
        size = max_rows or _MAX_WEIGHING_ROWS
        sample = data.subset(covering_positions(data.rows, size)) if len(data.rows) > size else data
        risks = HeldOutRisks(self._held_out_moments(terms, sample))
        penalty = penalty_for(self.se_penalty, len(data.rows))
        self.weights_ = risks.best_weights(penalty, reference, eligible)
        risk = risks.risk_of(self.weights_)
        is_sound = not any(finding.spoils_risk for finding in self._findings)
        self.risk_ = risk if is_sound and risk >= 0 else np.nan
        self.error_reduction_ = float(1 - self.risk_ / risks.raw_risk)
        shown = np.where(eligible, risks.risks, np.nan)
        errors = risks.errors_of_differences_from(
            np.eye(len(names))[np.argsort(shown, kind="stable")[0]]
        )
        self.leaderboard_ = leaderboard(names, shown, errors, self.weights_)
