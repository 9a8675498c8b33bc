"""The estimator for rows that were compared with a shared control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, softmax

from .._core.base.rule import RescaledRule
from .._core.base.shrinker import BaseShrinker, PosteriorShrinker
from .._core.base.stack import check_shrinker, fit_copy, rows_for
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, Units, UserUnits, is_blank, is_exact, is_noisy
from .._core.data.sampling import spaced_sample
from .._core.data.table import NORMAL_LAYOUT, InputTable
from .._core.findings import Finding, layout_hint
from .._core.likelihoods.base import Training
from .._core.mixtures.row_mixtures import lfsr_from
from .._core.posteriors.methods import has_posterior
from .._core.posteriors.part import Part, Request
from .._core.regression.fitting import fit_plane
from .._core.regression.least_squares import Plane
from .._core.utils.arrays import Array, Indices
from .._core.utils.docs import with_shared_docs
from .._stored import Stored
from ..ensemble import AutoShrinker, RegressorShrinker
from ._control import ArmsByModel, AveragedPart, AveragedRule, JointPart, JointRule, NormalGuess
from ._experiment_scales import ExperimentScales
from ._shared_variance import SharedVariance

# A row keeps some noise of its own, or its control's error would be known exactly. One that is
# stated to have none, as rounding may make it, gets this share.
_LARGEST_CONTROL_SHARE, _ROUNDED_CONTROL_SHARE = 1 - 1e-6, 0.85
# Heavy tails alone are often fitted with a third of exact zeros, and hardly ever with over half.
# So a fit with this share of zeros has even odds that they are real, which rise by this power.
_CHANCE_ZEROS, _ZERO_POWER = 1 / 3, 4
# A model with less weight than a tail of a 90% interval is left out, which halves the time. Larger
# weights are stretched to meet that, so that nothing jumps.
_LEAST_WEIGHT = 0.05
# The first fit takes the rows as independent, and each later one takes out more of the controls.
_N_GUESSES = 3


@dataclass(frozen=True, eq=False)
class ControlModel(Stored):
    """One account of the table: what the arms share, and the prior of what they do not."""

    guess: NormalGuess
    shrinker: PosteriorShrinker
    center_variance: float  # what the controls' mean error leaves in the place of that prior

    def part(self, rows: Rows) -> JointPart:
        """Return the joint posterior of `rows`."""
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


@dataclass(frozen=True, eq=False)
class ControlRule(Stored):
    """The average of one or two models, with the likelier first."""

    models: tuple[ControlModel, ...]
    weights: Array

    def part(self, rows: Rows) -> Part:
        """Return the joint posterior of `rows`."""
        parts = [model.part(rows) for model in self.models]
        if len(parts) == 1:
            return parts[0]
        rule = AveragedRule(tuple(part.rule for part in parts), self.weights)
        return AveragedPart(rule, ArmsByModel(tuple(part.rows for part in parts)))


@with_shared_docs()
class SharedControlShrinker(PosteriorShrinker):
    """For differences from a control that several rows share, as the arms of an experiment do.

    The columns are ``[x, sigma, label, control_se, covariates...]``. Rows with the same label, a
    number, were compared with one control. `control_se` is the standard error of that control, and
    sigma that of the difference, which includes it. With three columns, each control is taken to be
    as precise as its arms. With two, or where the label is NaN, a row has a control of its own.

    A row's result depends on the other rows that have its label in the same call, so pass whole
    experiments. Their true values may share a part too. Whether they do, and how large it is, is
    averaged over by the evidence. The estimate is the mean of their joint posterior, and its draws
    are joint too. :meth:`score` is minus SURE, by the variance of that posterior.

    Parameters
    ----------
    shrinker : shrinker, default=None
        Fits the prior. The default is :class:`AutoShrinker`. Any other with a posterior will do,
        except :class:`RegressorShrinker`.

    Attributes
    ----------
    shrinker_ : shrinker
        It was fitted on the rows less their controls' errors, as far as the other arms show those.
        Where fits with and without exact zeros are averaged, it is the likelier one.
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
        return replace(rows, control_se=np.where(is_alone, 0, control_se), control=label)

    def _training_rows(self, table: InputTable) -> Rows:
        if table.values.shape[1] > 3 and (bad := table.values[:, 3] > table.values[:, 1]).any():
            Finding("control_se", (3,), {"row": int(bad.argmax())}).warn(table.owner, table.names)
        return self._rows(table)

    # Related rows have no rule row by row: `_part` and `_means` take the place of its methods.
    def _fit_rule(self, data: Training) -> ControlRule:  # type: ignore[override]
        shrinker = AutoShrinker() if self.shrinker is None else self.shrinker
        check_shrinker("shrinker", shrinker)
        if not has_posterior(shrinker) or isinstance(shrinker, RegressorShrinker):
            raise ValueError(
                f"A shared control needs a fitted prior, as AutoShrinker has; got {shrinker!r}."
            )
        alone = replace(data.rows, control_se=None, control=None)
        guess = NormalGuess(
            *_normal_prior(data, alone), SharedVariance.known(0.0), ExperimentScales()
        )
        guess = guess.with_scales(data.rows)
        for _ in range(_N_GUESSES):
            guess, log_factor = _refitted(guess, data, alone).with_shared_variance(data.rows)
            alone = guess.arms(data.rows).alone
        fit = fit_copy(shrinker, replace(data, rows=in_standard_order(alone)))
        free = ControlModel(guess, fit, guess.center_variance(data.rows))
        rule = _averaged_with_zeros(free, data, log_factor)
        self.shrinker_ = rule.models[0].shrinker
        self.collapsed_ = self.shrinker_.collapsed_
        return rule

    def _noise_findings(self, rows: Rows) -> Sequence[Finding]:
        """The labels and the controls' errors come before the covariates."""
        guess = self.rule_.standard.models[0].guess
        findings = self.shrinker_._noise_findings(guess.arms(rows).alone)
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
            replace(rows, control_se=0 * rows.x, control=1.0 * np.arange(len(rows)))
        )

    def _losses(self, X: ArrayLike, upper_bound: bool = False) -> Array:
        posterior = self._posterior_of(rows := self._read(X))
        sigma = np.where(is_noisy(rows) | is_exact(rows), rows.sigma, np.nan)
        # By Tweedie's formula, the posterior's variance is its mean's covariance with the noise.
        return (posterior.mean() - rows.x) ** 2 + 2 * posterior.std() ** 2 - sigma**2


def _normal_prior(data: Training, rows: Rows) -> tuple[Plane, float]:
    """Return the plane and the variance of a normal prior for independent rows."""
    units = Units.of(rows)
    linear = fit_plane(replace(data, rows=units.standardize(rows), shared={}))[0]
    value, coef = units.restore(linear.plane.value_at_anchor), units.scale * linear.plane.coef
    return Plane(value, linear.plane.anchor, coef), units.scale**2 * linear.variance


def _refitted(guess: NormalGuess, data: Training, alone: Rows) -> NormalGuess:
    """Refit the plane and the own variance to `alone`, the rows less their controls' errors."""
    scale = guess.row_scales(data.rows)
    # What a row's spread has beyond the least is noise to the plane.
    further = guess.variance * (scale**2 - scale.min() ** 2)
    plane = _normal_prior(data, replace(alone, sigma=np.sqrt(alone.sigma**2 + further)))[0]
    residuals = (alone.x - plane(alone.covariates)) / scale
    variance = _normal_prior(data, replace(alone, x=residuals, sigma=alone.sigma / scale))[1]
    return replace(guess, plane=plane, variance=variance)


def _averaged_with_zeros(free: ControlModel, data: Training, log_factor: float) -> ControlRule:
    """Average the `free` model with one in which the peak of the prior is a pile of exact zeros.

    In that model nothing true is shared, and the peak's distance from zero is the controls' mean
    error, which would otherwise give every true zero the same sign. Its odds are the product of

    - ``(share of zeros in its fit / _CHANCE_ZEROS)**_ZERO_POWER``,
    - how surely effects stand out from those zeros in more than one experiment,
    - the Bayes factor of no shared variance, whose log is `log_factor`, and
    - that of the peak's place: ``N(peak; 0, error) / N(peak; 0, error + spread)``. A peak that is
      not one of zeros could have lain anywhere within the spread of the rows.
    """
    guess = replace(free.guess, shared=SharedVariance.known(0.0))
    arms = guess.arms(data.rows)
    alone = in_standard_order(arms.alone)
    sample = rows_for(free.shrinker._uses_covariates, spaced_sample(alone))
    variances = arms.alone.sigma**2 + guess.own_variances(data.rows)
    from_controls = guess.center_variance(data.rows)
    error = from_controls + 1 / np.sum(1 / variances)
    peak = _peak_near_zero(free.shrinker, sample, error)
    anywhere = error + np.median(variances)
    log_factor += (np.log(anywhere / error) - peak**2 / error + peak**2 / anywhere) / 2

    def weight_at(zero_share: float, support: float) -> float:
        odds = support * (zero_share / _CHANCE_ZEROS) ** _ZERO_POWER
        chance = expit(log_factor + np.log(odds)) if odds > 0 else 0.0
        return float(np.clip((chance - _LEAST_WEIGHT) / (1 - 2 * _LEAST_WEIGHT), 0, 1))

    if weight_at(1.0, 1.0) == 0:
        return ControlRule((free,), np.ones(1))
    shift = peak * from_controls / error
    fit = fit_copy(free.shrinker, replace(data, rows=replace(alone, x=alone.x - shift)))
    moved = rows_for(fit._uses_covariates, replace(arms.alone, x=arms.alone.x - shift))
    tails = fit._part(moved).summarize(Request(threshold=0.0))
    weight = weight_at(tails[:, 1].mean(), _support_beyond_one_label(tails, arms.label))
    models, weights = (free, ControlModel(guess, fit, 0.0)), np.array([1 - weight, weight])
    used = [index for index in np.argsort(-weights) if weights[index] > 0]
    return ControlRule(tuple(models[index] for index in used), weights[used])


def _support_beyond_one_label(tails: Array, label: Indices) -> float:
    """Return ``1 - 2 * lfsr``, or zero, for the surest row outside the label with the surest.

    Beside one wild row or label, any narrow prior passes for zeros. That shows no sparse table.
    """
    surest = np.zeros(label.max() + 1)
    np.maximum.at(surest, label, 1 - 2 * lfsr_from(tails))
    return float(np.sort(surest)[-2:].min())


def _peak_near_zero(fit: PosteriorShrinker, rows: Rows, error: float) -> float:
    """Return where the true values pile up, within reach of zero for an error of that variance.

    It is a mean over the components of the posterior, each pooled over the rows. One counts by its
    weight and its precision, both squared so that a wide one hardly pulls on a narrow one, and by
    the density with which it and the error could meet.

    A fit with exact zeros holds that mean at zero, though the pile may lie beside it. So one step
    of EM follows, to the mean `x` of the components' rows. A step that the error cannot explain
    comes from the rest of the prior, and is damped.
    """
    posterior = fit._posterior_rule.distribution(rows)
    members = posterior.weights / rows.sigma**2
    is_used = (sizes := members.sum(axis=1)) > 0
    means, variances, x_means = (
        np.sum(members * each, axis=1)[is_used] / sizes[is_used]
        for each in (posterior.means, posterior.scales**2, rows.x)
    )
    variances += error / len(rows)  # so that exact zeros have a finite precision
    reach = variances + error
    log_heights = np.log(sizes[is_used]) - np.log(variances)
    weights = softmax(2 * log_heights - (np.log(reach) + means**2 / reach) / 2)
    step = weights @ (x_means - means)
    return float(weights @ means + step * error / (error + step**2))
