"""Shrinkage when the standard errors come from a few replicates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.base.rule import Loss, Losses, RescaledRule, Rule, stein_risk
from .._core.base.stack import BaseStack, StackedRule
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, is_complete, is_noisy, select, zeroed
from .._core.data.sampling import spaced_sample
from .._core.data.table import NORMAL_LAYOUT, InputTable, read_table
from .._core.data.ties import Lattice
from .._core.findings import Finding, covariates_at_fault, layout_hint
from .._core.likelihoods.base import NORMAL, Dependence, Likelihood, Training
from .._core.likelihoods.student import Student
from .._core.noise.check import check_name, check_noise
from .._core.posteriors.part import Part
from .._core.related.noise_scale import SampleVariances
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import check_number
from ..priors import CLOSE
from ._centered import ModeratedNoise, moderated_ratios, moderator_at_scales
from ._moderation import Moderator

_MODELS = {
    "student": CLOSE("averaged", curves=False),
    "student_scaled": CLOSE("averaged"),
    "one_variance": CLOSE("averaged"),
}
# The places of `weights_`, which programs rely on.
_WEIGHT_NAMES = ("normal", "student", "student_scaled", "close", "one_variance")
# The pair that shares the weight unless SURE says otherwise, by whether large effects come with
# large variances. Each pair brackets its case.
_REFERENCES = {False: ("student", "student_scaled"), True: ("student_scaled", "one_variance")}


@dataclass(frozen=True, eq=False)
class ModeratedRule(StackedRule):
    """Each member sees the moderated rows under the noise that its name assumes."""

    moderator: Moderator
    names: tuple[str, ...]

    def center(self, covariates: Array) -> Array:
        blank = np.full(len(covariates), np.inf)
        rows = Rows(
            np.zeros(len(blank)), blank, covariates, df=np.ones(len(blank)), prior_sigma=blank
        )
        return Part(self, rows).mean()[:, 0]

    def noise_models(
        self, dependence: Dependence, moderator: Moderator | None
    ) -> list[ModeratedNoise]:
        """Return one for each member that has weight. `moderator` is that for related rows."""
        return [
            ModeratedNoise(
                float(self.weights[index]),
                self.members[index]._posterior_rule,
                partial(self._seen_by, index),
                *self._noise_of(index, dependence),
                moderator,
            )
            for index in np.flatnonzero(self.weights).tolist()
        ]

    def _noise_of(self, index: int, dependence: Dependence) -> tuple[Likelihood, Dependence]:
        name = self.names[index]
        likelihood = NORMAL if name == "one_variance" else Student()
        return likelihood, replace(dependence, on_true_sigma=name == "student_scaled")

    def _data_for(self, index: int, data: Training) -> Training:
        likelihood, dependence = self._noise_of(index, data.dependence)
        return replace(super()._data_for(index, data), dependence=dependence, likelihood=likelihood)

    def _seen_by(self, index: int, rows: Rows) -> Rows:
        rows = super()._seen_by(index, rows)
        if self.names[index] == "one_variance":
            return self.moderator.with_one_variance(rows)
        return self.moderator.with_total_df(rows)


@with_shared_docs()
class ModeratedShrinker(BaseStack):
    """For standard errors that were estimated from a few replicates, as for genes.

    The columns are ``[x, sigma, df, covariates...]``, or ``[x, sigma, covariates...]`` if `df` is
    given. The variances are moderated toward a prior, as in limma, whose scale may follow the
    covariates and the degrees of freedom. Three models of the means are then weighed on held-out
    rows: a t likelihood with one prior, or with a prior that scales with the variance, and one
    variance for all rows. The posterior is their mixture, and the estimate its mean.

    A sigma of zero marks an exact row, unless the table is discrete or rounded, with ties among its
    sigmas or among the `x` of those rows. Then it is moderated like any other. Where `df` is zero
    sigma is not read, and where it is infinite sigma is known.

    Parameters
    ----------
    df : float, default=None
        The degrees of freedom of every sigma, such as 4 for three samples against three. By
        default they are in column 2.
    se_penalty : float, default=1.0
        As in :class:`AutoShrinker`, but the weight stays with a pair of models that the likelihood
        picks. SURE is noisier here, so the default is higher.
    %(search_parameters)s

    Attributes
    ----------
    prior_df_ : float
        The degrees of freedom of the variances' prior. Infinite if they seem all equal.
    weights_ : ndarray of shape (5,)
        The weights of "normal", "student", "student_scaled", "close" and "one_variance". The first
        and the fourth, which would take the moderated sigma as known, are zero.
    leaderboard_ : dict of ndarray
        As in :class:`AutoShrinker`.
    risk_, error_reduction_ : float
        As in :class:`AutoShrinker`.
    %(diagnostics_attribute)s
    %(shrinker_attributes)s

    See Also
    --------
    AutoShrinker : For a known sigma.
    StabilizedShrinker : For a sigma that is a function of `x`.

    References
    ----------
    Smyth (2004), "Linear models and empirical Bayes methods for assessing differential expression
    in microarray experiments".

    Examples
    --------
    >>> from sklearn_ebshrink import ModeratedShrinker, datasets
    >>> X, mu, oracle = datasets.make_replicates(2000, df=4, prior_df=20, random_state=0)
    >>> model = ModeratedShrinker().fit(X)
    >>> bool(((model.predict(X) - mu) ** 2).mean() < 1.05 * ((oracle - mu) ** 2).mean())
    True
    """

    rule_: RescaledRule[ModeratedRule]
    _moderator: Moderator
    _layout = f"{NORMAL_LAYOUT} Column 2 holds their degrees of freedom, unless df is given."

    def __init__(
        self,
        df: float | None = None,
        *,
        se_penalty: float = 1.0,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.df = df
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def moderated_sigma(self, X: ArrayLike) -> Array:
        """Return the moderated standard errors.

        ``(x - mu) / moderated_sigma`` is Student's t on ``df + prior_df_`` degrees of freedom.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._read(X).sigma

    def prior_sigma(self, X: ArrayLike) -> Array:
        """Return the standard errors that the variances' prior moderates toward.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`. The values of `x` and sigma are not used.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return cast(Array, self._read(X).prior_sigma)

    @property
    def _uses_covariates(self) -> bool:
        return True

    @property
    def _first_covariate(self) -> int:
        return 3 if self.df is None else 2

    def _given_rows(self, table: InputTable) -> Rows:
        rows = self._normal_rows(table)
        if self.df is None and table.values.shape[1] > 2:
            table.reject_negative(2, layout_hint(self._layout))
            df = table.values[:, 2]
            return replace(
                rows, sigma=np.where((df == 0) & np.isnan(rows.sigma), 0, rows.sigma), df=df
            )
        return replace(
            rows, df=np.broadcast_to(np.inf if self.df is None else float(self.df), len(rows))
        )

    def _training_rows(self, table: InputTable) -> Rows:
        if self.df is not None and not (isinstance(self.df, float) and self.df == np.inf):
            check_number("df", self.df, above=0)
        rows = self._given_rows(table)
        self._require_enough_rows(table, rows, is_noisy(rows))
        finite = in_standard_order(select(rows, is_complete(rows) & (rows.sigma < np.inf)))
        # A covariate that reads the noise would bend the variances' prior, so it is found first.
        moderator = Moderator.of(finite.without_covariates())
        findings = _check(spaced_sample(finite), moderator, self._first_covariate)
        findings += [Finding("no_df")] * (self.df is None and table.values.shape[1] == 2)
        self._findings = (*findings, *check_name(self._column_names))
        if finite.covariates.shape[1]:
            covariates = zeroed(
                finite.covariates, covariates_at_fault(findings, self._first_covariate)
            )
            moderator = Moderator.of(replace(finite, covariates=covariates))
        self._moderator, self.prior_df_ = moderator, moderator.prior.df
        return moderator.moderate(rows)

    def _rows(self, table: InputTable) -> Rows:
        return self._moderator.moderate(self._given_rows(table))

    def _fit_rule(self, data: Training) -> ModeratedRule:
        self._check_search_parameters()
        data, left_out = self._heed(data, self._findings)
        names, shrinkers = list(_MODELS), tuple(_MODELS.values())
        stack = ModeratedRule(shrinkers, np.empty(0), left_out, self._moderator, tuple(names))
        stack = stack.fitted(data, self.n_jobs, self.verbose)
        # The likelihood tells these two apart far better than SURE does with so few replicates.
        sample = spaced_sample(data.rows)
        one_prior, scaled = (
            replace(stack, weights=1.0 * np.isin(names, name)).log_density(sample).sum()
            for name in ("student", "student_scaled")
        )
        reference = np.isin(names, _REFERENCES[scaled - one_prior > np.log(len(sample)) / 2]) / 2
        stack = self._weighed(replace(stack, weights=reference), data, names)
        self.weights_ = np.equal.outer(_WEIGHT_NAMES, names) @ stack.weights
        return stack

    def _noise_models(self, follows_size: bool, noise: Moderator | None) -> list[ModeratedNoise]:
        return self.rule_.standard.noise_models(Dependence(mean=follows_size), noise)

    def _read_for_relations(self, X: ArrayLike) -> Rows:
        """Return the moderated rows with their stated sigma, for relations to moderate anew."""
        table = read_table(self, X, reset=False, layout=self._layout)
        given = self._given_rows(table)
        return replace(self._moderator.moderate(given), stated_sigma=given.sigma)

    def _noise_ratios(self, rows: Rows) -> SampleVariances:
        return moderated_ratios(rows)

    def _noise_at_scales(self, rows: Rows) -> Moderator:
        return moderator_at_scales(rows)

    def _loss(self, upper_bound: bool) -> Loss:
        return partial(_losses, self._moderator, self._lattice, upper_bound)

    @property
    def _predicts_posterior_mean(self) -> bool:
        return True


def _losses(
    moderator: Moderator, lattice: Lattice, upper_bound: bool, rule: Rule, rows: Rows
) -> Losses:
    sigma, shift, slope = moderator.stein_terms(partial(lattice.stein_terms, rule.shift), rows)
    return Losses(stein_risk(sigma, shift, slope, upper_bound), shift, sigma**2)


def _check(rows: Rows, moderator: Moderator, first: int) -> list[Finding]:
    """Leftover columns come from the raw sigma, but the noise follows the moderated one."""
    findings = []
    if rows.covariates.shape[1]:
        seen = check_noise(select(rows, rows.sigma > 0), None, first)
        findings = [each for each in seen if each.blames_covariates]
        rows = replace(
            rows, covariates=zeroed(rows.covariates, covariates_at_fault(findings, first))
        )
        if readers := moderator.covariates_that_read_sigma(rows):
            findings.append(Finding("covariate_of_variance", tuple(first + i for i in readers)))
            rows = replace(rows, covariates=zeroed(rows.covariates, readers))
    rows = replace(rows, sigma=moderator.moderate(rows).sigma)
    return findings + check_noise(
        select(rows, (rows.sigma > 0) & (rows.sigma < np.inf)), None, first
    )
