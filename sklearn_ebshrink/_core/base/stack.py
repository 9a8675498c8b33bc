"""Shrinkers inside other shrinkers, and weighted mixtures of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self, TypeVar, cast

import numpy as np
from sklearn.base import clone

from ..._stored import Stored
from ..data.rows import Rows, Units, UserUnits, zeroed
from ..data.sampling import covering_positions
from ..data.table import NORMAL_LAYOUT
from ..findings import Finding, covariates_at_fault
from ..likelihoods.base import Training
from ..mixtures.row_mixtures import RowMixtures
from ..noise.check import safe_dependence
from ..tuning.folds import Splits
from ..tuning.search import SearchMixin
from ..tuning.weighing import TemperedScoring, weigh
from ..utils.arrays import Array, Mask
from ..utils.parallel import run_tasks
from ..utils.parameters import check_number
from ..utils.progress import stage
from .estimator import fit_is_kept
from .rule import Loss
from .shrinker import BaseShrinker, PosteriorShrinker

# More rows would hardly change a handful of weights.
_MAX_WEIGHING_ROWS = 30_000


def check_shrinker(name: str, value: Any) -> None:
    if not isinstance(value, BaseShrinker):
        raise ValueError(f"{name} takes shrinkers of [x, sigma], such as NPMLE(); got {value!r}.")
    if value._layout != NORMAL_LAYOUT:
        raise ValueError(
            f"{name} cannot take {value!r}, which reads a column of its own or has its own "
            "likelihood."
        )


def rows_for(uses_covariates: bool, rows: Rows) -> Rows:
    return rows if uses_covariates else rows.without_covariates()


def fit_copy(shrinker: BaseShrinker, data: Training) -> Any:
    """Fit a clone on checked rows, without the warnings that are meant for a user's own call."""
    copy = clone(shrinker)
    rows = rows_for(copy._uses_covariates, data.rows)
    copy.n_features_in_ = 2 + rows.covariates.shape[1]
    return copy._fit_usable(replace(data, rows=rows, usable=np.broadcast_to(True, len(rows))))


@dataclass(frozen=True, eq=False)
class StackedRule(Stored):
    """A weighted mean of the members' rules. Its posterior is that mixture of theirs."""

    members: tuple[Any, ...]
    weights: Array
    left_out: tuple[int, ...]  # covariates that the members see as zero

    def fitted(self, data: Training, n_jobs: int | None = 1, verbose: int = 0) -> Self:
        shared: dict[Any, Any] = {}
        tasks = [
            (m, self._data_for(i, replace(data, shared=shared))) for i, m in enumerate(self.members)
        ]
        return replace(self, members=tuple(run_tasks(fit_copy, tasks, n_jobs, verbose)))

    @property
    def used(self) -> list[Any]:
        return list(compress(self.members, self.weights))

    @property
    def n_components(self) -> int:
        return sum(member.rule_.n_components for member in self.used)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        total = np.zeros((2, len(rows)))
        for weight, member, seen in self._with(rows):
            total += weight * np.array(member.rule_.shift(seen))
        return total[0], total[1]

    def center(self, covariates: Array) -> Array:
        covariates = zeroed(covariates, self.left_out)
        centers = [
            m.rule_.center(covariates if m._uses_covariates else covariates[:, :0])
            for m in self.used
        ]
        return self.weights[self.weights > 0] @ centers

    def log_density(self, rows: Rows) -> Array:
        logs = [np.log(w) + member.rule_.log_density(seen) for w, member, seen in self._with(rows)]
        return np.logaddexp.reduce(logs)

    def distribution(self, rows: Rows) -> RowMixtures:
        parts = [member._posterior_rule.distribution(seen) for _, member, seen in self._with(rows)]
        return RowMixtures.blend(parts, self.weights[self.weights > 0].tolist())

    def _data_for(self, index: int, data: Training) -> Training:
        return replace(data, rows=self._seen_by(index, data.rows))

    def _seen_by(self, index: int, rows: Rows) -> Rows:
        rows = replace(rows, covariates=zeroed(rows.covariates, self.left_out))
        return rows_for(self.members[index]._uses_covariates, rows)

    def _with(self, rows: Rows) -> Iterator[tuple[Any, Any, Rows]]:
        for index in np.flatnonzero(self.weights).tolist():
            yield self.weights[index], self.members[index], self._seen_by(index, rows)


Stack = TypeVar("Stack", bound=StackedRule)


class BaseStack(SearchMixin, PosteriorShrinker):
    se_penalty: float
    _findings: tuple[Finding, ...]

    def _units(self, rows: Rows) -> Units:
        return UserUnits()  # the candidates choose their own

    def _check_search_parameters(self) -> None:
        check_number("se_penalty", self.se_penalty, at_least=0)
        super()._check_search_parameters()

    def _noise_findings(self, rows: Rows) -> Sequence[Finding]:
        return self._findings

    def _heed(
        self, data: Training, findings: Sequence[Finding]
    ) -> tuple[Training, tuple[int, ...]]:
        """Keep the findings, and leave out what reads the noise. Also return which covariates."""
        self._findings = tuple(replace(finding, is_heeded=True) for finding in findings)
        self.diagnostics_ = [finding.diagnosis(self._column_names) for finding in self._findings]
        safe = replace(data, dependence=safe_dependence(findings, data.dependence))
        return safe, covariates_at_fault(findings, self._first_covariate)

    def _weighed(
        self,
        stack: Stack,
        data: Training,
        names: list[str],
        eligible: Mask | None = None,
        *,
        are_equal: bool = False,
    ) -> Stack:
        """The fitted stack with new weights. Weak evidence leaves them where they are.

        So do members whose rules `are_equal`. The folds then serve only to estimate the risk.
        """
        self.weights_, self.risk_, self.error_reduction_ = stack.weights, np.nan, np.nan
        if fit_is_kept() or not are_equal:
            self._hold_out(stack, data, names, eligible, are_equal)
        stack = replace(stack, weights=self.weights_)
        self.collapsed_ = all(member.collapsed_ for member in stack.used)
        return stack

    def _hold_out(
        self,
        stack: StackedRule,
        data: Training,
        names: list[str],
        eligible: Mask | None,
        are_equal: bool,
    ) -> None:
        stage("Comparing the priors on held-out rows")
        if self.verbose:
            print(f"{type(self).__name__}: weighing {', '.join(names)} on {len(data.rows)} rows")
        scoring, size = TemperedScoring.of(data.rows), _MAX_WEIGHING_ROWS
        sample = data.subset(covering_positions(data.rows, size)) if len(data.rows) > size else data
        splits, unfitted = Splits(sample, self.cv, self.random_state), tuple(clone(stack.members))
        settings = replace(sample, rows=sample.rows[:0], shared={})
        loss = self._loss(upper_bound=True)
        task = partial(_held_out, replace(stack, members=unfitted), settings, loss, scoring)
        folds = run_tasks(task, splits, self.n_jobs, self.verbose)
        counts, losses, shifts, unshrunk = (
            None if each[0] is None else np.concatenate(each, axis=-1)
            for each in zip(*folds, strict=True)
        )
        weighing = weigh(
            cast(Array, losses),
            shifts,
            se_penalty=self.se_penalty,
            counts=counts,
            repeats=splits.repeats,
            reference=stack.weights,
            eligible=eligible,
        )
        if are_equal:
            risk = float(weighing.risks[stack.weights.argmax()])
            weighing = replace(weighing, weights=stack.weights, risk=risk)
        self.weights_, self.leaderboard_ = weighing.weights, weighing.leaderboard(names)
        is_sound = not any(finding.spoils_risk for finding in self._findings)
        if is_sound and unshrunk is not None and weighing.risk >= 0:
            self.risk_ = weighing.risk
            self.error_reduction_ = float(1 - self.risk_ / np.average(unshrunk, weights=counts))


def _held_out(
    stack: StackedRule,
    settings: Training,
    loss: Loss,
    scoring: TemperedScoring,
    train: Rows,
    test: Rows,
) -> tuple[Any, ...]:
    """The weights of the held-out rows, and then their `Losses` with a line for each member."""
    stack, test = stack.fitted(replace(settings, rows=train)), scoring.capped(test)
    alone = (replace(stack, weights=weights) for weights in np.eye(len(stack.members)))
    losses, shifts, unshrunk = zip(*(loss(rule, test) for rule in alone), strict=True)
    return (
        scoring.weights(test),
        np.array(losses),
        None if shifts[0] is None else np.array(shifts),
        unshrunk[0],
    )
