"""Shrinkage when the standard errors come from a few replicates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.base.rule import RescaledRule, stein_risk
from .._core.data.ordering import in_standard_order
from .._core.data.rows import Rows, is_complete, is_noisy, select, zeroed
from .._core.data.sampling import spaced_sample
from .._core.data.table import InputTable
from .._core.data.units import Training
from .._core.data.validation import NORMAL_LAYOUT
from .._core.noise.check import check_name, check_noise
from .._core.noise.exemption import without_exempt
from .._core.noise.findings import Finding, covariates_at_fault
from .._core.noise.moderation import Moderator
from .._core.tuning.scoring import TemperedScoring
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import run_tasks
from .._core.utils.parameters import check_number
from ._base import BaseStack
from ._stacking import StackedRule
from ._variance_models import MODELS, REFERENCES, fit_model, model_log_likelihood, model_terms

# The t models cost several times as much per row, so the weights come from fewer rows.
_MAX_MODERATED_WEIGHING_ROWS = 30_000


@with_shared_docs()
class ModeratedShrinker(BaseStack):
    """For standard errors that were estimated from a few replicates, as for genes.

    The columns are ``[x, sigma, df, covariates...]``, or ``[x, sigma, covariates...]`` if `df` is
    given. The variances are moderated toward a prior, as in limma, whose scale may follow the
    covariates and the degrees of freedom. Five models of the means are then weighed on held-out
    rows: a t likelihood with one prior, or with a prior that scales with the variance; two that
    take the moderated sigma as known; and one variance for all rows. The posterior always has the
    t likelihood.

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
        The weights of "normal", "student", "student_scaled", "close" and "one_variance".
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
        return cast(Array, self._read(X).known)

    @property
    def _uses_covariates(self) -> bool:
        return True

    @property
    def _first_covariate(self) -> int:
        return 3 if self.df is None else 2

    def _given_rows(self, table: InputTable) -> Rows:
        rows = self._normal_rows(table)
        if self.df is None and table.values.shape[1] > 2:
            table.reject_negative(2, self._layout)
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
        self._findings = _check(spaced_sample(finite), moderator) + check_name(self._column_names)
        self._findings += [Finding("no_df")] * (self.df is None and table.values.shape[1] == 2)
        if finite.covariates.shape[1]:
            covariates = zeroed(finite.covariates, covariates_at_fault(self._findings))
            moderator = Moderator.of(replace(finite, covariates=covariates))
        self._moderator, self.prior_df_ = moderator, moderator.prior.df
        return moderator.moderate(rows)

    def _rows(self, table: InputTable) -> Rows:
        return self._moderator.moderate(self._given_rows(table))

    def _fit_rule(self, data: Training) -> StackedRule:
        self._check_search_parameters()
        if self.verbose:
            print(f"ModeratedShrinker: weighing {', '.join(MODELS)} on {len(data.rows)} rows")
        data, left_out = self._screen(data, self._findings)
        fits = self._fit_models(data, ["student", "student_scaled"])
        # The likelihood tells these two apart far better than SURE does with so few replicates.
        sample = spaced_sample(data.rows)
        one_prior, scaled = (model_log_likelihood(rule, sample) for rule, _ in fits.values())
        follows_variance = scaled - one_prior > np.log(len(sample)) / 2
        reference = np.isin(list(MODELS), REFERENCES[follows_variance]) / 2

        scoring, eligible = TemperedScoring.of(data.rows), np.ones(len(MODELS), dtype=bool)
        terms = partial(model_terms, self._moderator, data.dependence, scoring)
        self._weigh(data, terms, list(MODELS), reference, eligible, _MAX_MODERATED_WEIGHING_ROWS)
        weights = {name: w for name, w in zip(MODELS, self.weights_, strict=True) if w > 0}
        fits |= self._fit_models(data, [name for name in weights if name not in fits])
        self.collapsed_ = all(fits[name][1] for name in weights)

        def stack(shares: dict[str, float]) -> StackedRule:
            rules = tuple(fits[name][0] for name in shares)
            return StackedRule(np.array([*shares.values()]), rules, (True,) * len(rules), left_out)

        for_posterior = stack({"student_scaled" if follows_variance else "student": 1.0})
        return replace(stack(weights), for_posterior=for_posterior)

    def _fit_models(self, data: Training, names: list[str]) -> dict[str, tuple[RescaledRule, bool]]:
        tasks = [(name, self._moderator, data.dependence, data.rows) for name in names]
        return dict(zip(names, run_tasks(fit_model, tasks, self.n_jobs, self.verbose), strict=True))

    def _noisy_risks(self, rows: Rows) -> Array:
        shift_of = partial(self._lattice.stein_terms, self.rule_.shift)
        return stein_risk(*self._moderator.stein_terms(shift_of, rows))


def _check(rows: Rows, moderator: Moderator) -> list[Finding]:
    """Leftover columns come from the raw sigma, but the noise follows the moderated one."""
    findings, rows = [], without_exempt(rows)
    if rows.covariates.shape[1]:
        findings = [each for each in check_noise(select(rows, rows.sigma > 0)) if each.covariates]
        rows = replace(rows, covariates=zeroed(rows.covariates, covariates_at_fault(findings)))
        if readers := moderator.covariates_that_read_sigma(rows):
            findings.append(Finding("covariate_of_variance", covariates=readers))
            rows = replace(rows, covariates=zeroed(rows.covariates, readers))
    rows = replace(rows, sigma=moderator.moderate(rows).sigma)
    return findings + check_noise(select(rows, (rows.sigma > 0) & (rows.sigma < np.inf)))
