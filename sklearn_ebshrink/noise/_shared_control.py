"""The estimator for rows that were compared with a shared control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker, PosteriorShrinker
from .._core.base.stack import check_shrinker, fit_copy, rows_for
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, Units, UserUnits, is_blank, is_exact, is_noisy
from .._core.data.sampling import spaced_sample
from .._core.data.table import NORMAL_LAYOUT, InputTable
from .._core.findings import Finding, layout_hint
from .._core.likelihoods.base import Training
from .._core.posteriors.methods import has_posterior
from .._core.posteriors.part import Part, Request
from .._core.regression.fitting import fit_plane
from .._core.regression.least_squares import Plane
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._stored import Stored
from ..ensemble import AutoShrinker, RegressorShrinker
from ._control import JointPart, JointRule, NormalGuess

# A row keeps some noise of its own, or its control's error would be known exactly. One that is
# stated to have none, as rounding may make it, gets this share.
_LARGEST_CONTROL_SHARE, _ROUNDED_CONTROL_SHARE = 1 - 1e-6, 0.85
# This share of true zeros fixes the prior's place. They are sought within this many errors of it.
_MANY_ZEROS, _ZERO_REACH = 0.2, 3.5
# The first fit takes the rows as independent, and each later one takes out more of the controls.
_N_GUESSES = 3


@dataclass(frozen=True, eq=False)
class ControlRule(Stored):
    guess: NormalGuess
    shrinker: Any
    center_variance: float

    def part(self, rows: Rows) -> Part:
        # Rows that have no posterior here must tell nothing of their control.
        usable = is_noisy(rows) | is_blank(rows)
        sigma = np.where(usable, rows.sigma, np.inf)
        arms = self.guess.arms(
            replace(rows, sigma=sigma, covariates=np.nan_to_num(rows.covariates))
        )
        arms = replace(arms, alone=rows_for(self.shrinker._uses_covariates, arms.alone))
        return JointPart(
            JointRule.of(self.shrinker._posterior_rule, self.center_variance, arms), arms
        )


@with_shared_docs()
class SharedControlShrinker(PosteriorShrinker):
    """For differences from a control that several rows share, as the arms of an experiment do.

    The columns are ``[x, sigma, label, control_se, covariates...]``. Rows with the same label, a
    number, were compared with one control. `control_se` is the standard error of that control, and
    sigma that of the difference, which includes it. With three columns, each control is taken to be
    as precise as its arms. With two, or where the label is NaN, a row has a control of its own.

    A row's result depends on the other rows that have its label in the same call, so pass whole
    experiments. Their true values may share a part too, which is learned. The estimate is the mean
    of their joint posterior, and its draws are joint too. :meth:`score` is minus SURE, by the
    variance of that posterior.

    Parameters
    ----------
    shrinker : shrinker, default=None
        Fits the prior. The default is :class:`AutoShrinker`. Any other with a posterior will do,
        except :class:`RegressorShrinker`.

    Attributes
    ----------
    shrinker_ : shrinker
        It was fitted on the rows less their controls' errors, as far as the other arms show those.
    %(shrinker_attributes)s

    See Also
    --------
    sklearn_ebshrink.decisions.best : Each arm's chance of being the best.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import SharedControlShrinker
    >>> random, test = np.random.default_rng(0), np.arange(2000) // 4
    >>> x = random.normal(0, np.sqrt(2), 2000) - random.normal(size=500)[test]
    >>> model = SharedControlShrinker().fit(np.c_[x, np.full(2000, np.sqrt(2)), test])
    >>> model.predict([[3, 1.4, 0], [3, 1.4, 0], [3, 1.4, 1], [-1, 1.4, 1]]).round(1)[::2]
    array([0.7, 1.2])
    """

    rule_: RescaledRule[ControlRule]
    _layout = f"{NORMAL_LAYOUT} Columns 2 and 3 hold each control's label and standard error."
    _first_covariate = 4
    _predicts_posterior_mean = True

    def __init__(self, shrinker: BaseShrinker | None = None) -> None:
        self.shrinker = shrinker

    @property
    def _uses_covariates(self) -> bool:
        return getattr(self.shrinker, "_uses_covariates", True)

    def _units(self, rows: Rows) -> Units:
        return UserUnits()

    def _rows(self, table: InputTable) -> Rows:
        rows, width = self._normal_rows(table), table.values.shape[1]
        label = table.values[:, 2] if width > 2 else np.full(len(rows), np.nan)
        control_se = table.values[:, 3] if width > 3 else rows.sigma / np.sqrt(2)
        if width > 3:
            table.reject_negative(3, layout_hint(self._layout))
        is_possible = ~(control_se > _LARGEST_CONTROL_SHARE * rows.sigma)
        control_se = np.where(is_possible, control_se, _ROUNDED_CONTROL_SHARE * rows.sigma)
        is_alone = np.isnan(label)
        label = np.where(is_alone, np.nanmax(label, initial=0) + 1 + np.arange(len(rows)), label)
        return replace(rows, observed=np.where(is_alone, 0, control_se), known=label)

    def _training_rows(self, table: InputTable) -> Rows:
        if table.values.shape[1] > 3 and (bad := table.values[:, 3] > table.values[:, 1]).any():
            Finding("control_se", (3,), {"row": int(bad.argmax())}).warn(table.owner, table.names)
        return self._rows(table)

    def _fit_rule(self, data: Training) -> Any:
        shrinker = AutoShrinker() if self.shrinker is None else self.shrinker
        check_shrinker("shrinker", shrinker)
        if not has_posterior(shrinker) or isinstance(shrinker, RegressorShrinker):
            raise ValueError(
                f"A shared control needs a fitted prior, as AutoShrinker has; got {shrinker!r}."
            )
        alone = replace(data.rows, observed=None, known=None)
        for _ in range(_N_GUESSES):
            units = Units.of(alone)
            linear = fit_plane(replace(data, rows=units.standardize(alone), shared={}))[0]
            plane = linear.plane
            plane = Plane(
                units.restore(plane.value_at_anchor), plane.anchor, units.scale * plane.coef
            )
            guess = NormalGuess(plane, units.scale**2 * linear.variance).with_shared_variance(
                data.rows
            )
            alone = (arms := guess.arms(data.rows)).alone
        data = replace(data, rows=in_standard_order(alone))
        self.shrinker_, doubt = _fit_at_zeros(shrinker, data, guess.center_variance(arms))
        self.collapsed_ = self.shrinker_.collapsed_
        return ControlRule(guess, self.shrinker_, doubt)

    def _noise_findings(self, rows: Rows) -> Sequence[Finding]:
        """The labels and the controls' errors come before the covariates."""
        findings = self.shrinker_._noise_findings(self.rule_.standard.guess.arms(rows).alone)
        return [
            replace(each, columns=tuple(2 + c for c in each.columns))
            if each.blames_covariates
            else each
            for each in findings
        ]

    def _part(self, rows: Rows) -> Part:
        return self.rule_.standard.part(rows)

    def _means(self, rows: Rows) -> Array:
        """Of rows that each have a control of their own."""
        return self._predict_means(
            replace(rows, observed=0 * rows.x, known=1.0 * np.arange(len(rows)))
        )

    def _losses(self, X: ArrayLike, upper_bound: bool = False) -> Array:
        posterior = self._posterior_of(rows := self._read(X))
        sigma = np.where(is_noisy(rows) | is_exact(rows), rows.sigma, np.nan)
        # By Tweedie's formula, the posterior's variance is its mean's covariance with the noise.
        return (posterior.mean() - rows.x) ** 2 + 2 * posterior.std() ** 2 - sigma**2


def _fit_at_zeros(shrinker: BaseShrinker, data: Training, doubt: float) -> tuple[Any, float]:
    """The fit, and the variance that the controls' mean error, at first `doubt`, leaves in it.

    That error moves all rows, and would give every true zero the same sign.
    """
    rows, fit = (
        rows_for(shrinker._uses_covariates, spaced_sample(data.rows)),
        fit_copy(shrinker, data),
    )

    def has_zeros(fit: Any, rows: Rows) -> bool:
        return bool(fit._part(rows).summarize(Request(threshold=0.0))[:, 1].mean() > _MANY_ZEROS)

    if has_zeros(fit, rows):
        return fit, 0.0
    if (peak := np.median(fit._part(rows).mean())) ** 2 < _ZERO_REACH**2 * doubt:
        moved = fit_copy(shrinker, replace(data, rows=replace(data.rows, x=data.rows.x - peak)))
        if has_zeros(moved, replace(rows, x=rows.x - peak)):
            return moved, 0.0
    return fit, doubt
