"""The estimator for units with several measurements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.utils.validation import check_is_fitted

from .._core.base.estimator import TableTransformer, mean_over_scored_rows
from .._core.data.ordering import in_standard_order, without_copies
from .._core.data.rows import Rows, Units, is_noisy, zeroed
from .._core.data.sampling import noise_ceiling, spaced_positions
from .._core.data.table import (
    MIN_ROWS,
    InputTable,
    read_covariates,
    read_table,
    warn_of_ignored_columns,
)
from .._core.findings import (
    Finding,
    Terms,
    covariates_at_fault,
    current_terms,
    deferred_warnings,
    in_terms,
    layout_hint,
    warn_caller,
)
from .._core.likelihoods.base import Training
from .._core.posteriors.methods import PosteriorMixin
from .._core.posteriors.part import Part
from .._core.posteriors.posterior import Posterior
from .._core.tuning.folds import Splits
from .._core.tuning.search import SearchMixin, draws_own_folds
from .._core.utils.arrays import Array, Mask
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import own_threads, run_tasks
from .._core.utils.parameters import check_number
from ..ensemble import AutoShrinker
from ._joint import JointRule
from ._noise_correlation import estimate_correlation
from ._prior import checked_prior
from ._rows import VectorRows, checked_correlation, in_blocks, in_order_of
from ._rule import ColumnRule, VectorRule
from ._weighing import JointCandidate, fit_joint, held_out_terms, joint_candidates, weigh_rules

# The time of a fit grows with the cube of this.
MAX_ENTRIES = 64
# More rows would hardly change a handful of weights. Wide tables need fewer, to this many values.
_WEIGHING_ROWS, _WEIGHING_VALUES = 10_000, 100_000
# Fewer rows with both of two entries cannot show which cluster of one goes with which of the other.
_LEAST_COMMON_ROWS = 10
# An error of this size in the correlation of the noise makes signs clearly too sure.
_LARGEST_DOUBT = 0.25
_LAYOUT = "The estimates come first, and then their standard errors in the same order."


@with_shared_docs()
class VectorShrinker(PosteriorMixin, SearchMixin, TableTransformer):
    """Shrinks several measurements of each unit together.

    The columns are ``[x_1, ..., x_d, sigma_1, ..., sigma_d, covariates...]``, for up to 64 entries,
    each in its own units. Mixtures of multivariate normals, fitted through each row's noise,
    find what the entries share: correlation, clusters, null rows, and effects in one entry alone.
    They are weighed on held-out rows against an :class:`AutoShrinker` for each entry, so little is
    lost where sharing does not help. An entry with NaN or infinite sigma is predicted from the
    others. A row with NaN in a covariate is left out, and gives NaN.
    The estimate is the mean of the posterior, and draws from it are of whole vectors.

    Parameters
    ----------
    noise_correlation : array-like of shape (d, d) or "estimate", default=None
        The correlation of the errors within a row, the same for all rows. None means that they
        are independent. Give it if the entries were measured on the same subjects or against one
        control. "estimate" learns it, which takes many null rows or standard errors that vary, and
        warns where the data cannot tell shared noise from shared signal.
    n_metrics : int, default=None
        The number of entries, ``d``. Give it if there are covariates. None means half the columns;
        one that is left over is a covariate, with a warning.
    prior : VectorPrior or dict, default=None
        A known prior, with the ``weights``, ``means`` and ``covariances`` that
        :func:`multivariate_tweedie` takes. Nothing is then learned from the rows or covariates.
    se_penalty : float, default=0.5
        A candidate's risk is raised by this many standard errors of its difference from that of
        the entries taken one by one, times ``1 + 40 / n``.
    %(search_parameters)s

    Attributes
    ----------
    prior_ : VectorPrior
        The best prior that is the same for all rows. Its ``correlation`` shows how the entries
        move together. The estimates mix its posterior with those of the other candidates.
    noise_correlation_ : ndarray of shape (d, d)
        The correlation of the errors, as given or learned.
    estimators_ : list of AutoShrinker
        One for each entry, fitted on its `x`, sigma and the covariates. Empty if `prior` is given.
    leaderboard_ : dict of ndarray
        The candidates from best to worst: ``name``, held-out ``risk`` in units of each entry's
        median noise variance, ``difference_se``, and ``weight``, as a mean over the entries.
        "columns" takes the entries one by one, "normal" and "mixture" are joint priors, and
        the prefix ``curves_`` lets each entry's mean and spread follow its sigma and the
        covariates. Absent if `prior` is given.
    rule_ : object
        The frozen rule.
    %(input_attributes)s

    See Also
    --------
    AutoShrinker : For one measurement.
    multivariate_tweedie : For a known prior and any noise covariance.

    References
    ----------
    Bovy, Hogg and Roweis (2011), "Extreme deconvolution".

    Urbut, Wang, Carbonetto and Stephens (2019), "Flexible statistical methods for estimating and
    testing effects in genomic studies with multiple conditions".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import VectorShrinker
    >>> random = np.random.default_rng(0)
    >>> mu = random.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2000)
    >>> model = VectorShrinker().fit(np.hstack([random.normal(mu), np.ones((2000, 2))]))
    >>> model.predict([[2.5, np.nan, 1, 1]]).round()
    array([[1., 1.]])
    """

    rule_: VectorRule
    estimators_: list[AutoShrinker]
    _uses_covariates = _predicts_posterior_mean = True
    _left_out: tuple[int, ...] = ()  # covariates that share the random error of some entry
    # See `ColumnEstimator`.
    __metadata_request__score: ClassVar = {"sample_weight": None}

    def __init__(
        self,
        noise_correlation: ArrayLike | str | None = None,
        *,
        n_metrics: int | None = None,
        prior: Mapping[str, ArrayLike] | None = None,
        se_penalty: float = 0.5,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.noise_correlation = noise_correlation
        self.n_metrics = n_metrics
        self.prior = prior
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Learn the shrinkage rule.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The estimates, and then their standard errors in the same order, and any covariates.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        with self._fitting():
            check_number("se_penalty", self.se_penalty, at_least=0)
            self._check_search_parameters()
            self.__dict__.pop("leaderboard_", None)
            table = read_table(self, X, reset=True, layout=_LAYOUT)
            x, sigma, covariates = self._split(table)
            if self.prior is not None:
                warn_of_ignored_columns(table, 2 * len(x), "VectorShrinker without prior=")
            elif self.n_metrics is None and covariates.shape[1]:
                Finding("odd_column", (2 * len(x),), {"size": len(x)}).warn(
                    table.owner, table.names
                )
            given = in_order_of(table.names and table.names[: len(x)], self.noise_correlation)
            is_learned = isinstance(given, str) and given == "estimate"
            if is_learned and self.prior is not None:
                raise ValueError('noise_correlation="estimate" cannot go with a given prior.')
            self._correlation = None if is_learned else checked_correlation(given, len(x))
            if self.prior is None:
                cv = list(self.cv) if isinstance(self.cv, Iterator) else self.cv  # read many times
                self._fit_without_leaks(table, x, sigma, covariates, cv)
                if is_learned and len(x) > 1:
                    self._learn_correlation(self._rows(x, sigma, covariates))
                self._fit_jointly(self._rows(x, sigma, covariates), cv)
            else:
                self.estimators_, self.prior_ = [], checked_prior(self.prior, len(x))
                rule = JointRule.given(self.prior_, self._rows(x, sigma, covariates))
                self.rule_ = VectorRule(
                    (rule,), np.ones((1, len(x))), np.ones(1), np.zeros(len(x), bool)
                )
        return self

    @property
    def noise_correlation_(self) -> Array:
        """The correlation of the errors, as given or learned."""
        size = len(self.rule_.doubted)
        return np.eye(size) if self._correlation is None else self._correlation.copy()

    def transform(self, X: ArrayLike) -> Array:
        """Return the result of :meth:`predict`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples, d)
        """
        return self.predict(X)

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean squared error of a row, summed over its entries, by SURE.

        It is unbiased on held-out rows and optimistic on the training rows. Missing entries add
        nothing, and entries with large units count the most. It takes `noise_correlation` as true,
        and so cannot choose it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each row counts in the mean.

        Returns
        -------
        float
            Higher is better.
        """
        return -mean_over_scored_rows(self._losses(X), sample_weight)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """Name each output after its estimate's column.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns. They must match those seen in :meth:`fit`.

        Returns
        -------
        ndarray of shape (d,)
            ``"<name>_shrunk"``.
        """
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(
            [f"{name}_shrunk" for name in names[: self.n_metrics or len(names) // 2]], dtype=object
        )

    def _split(self, table: InputTable) -> tuple[Array, Array, Array]:
        """The estimates and standard errors, with a line for each entry, and the covariates."""
        width = table.values.shape[1]
        if self.n_metrics is not None:
            check_number("n_metrics", self.n_metrics, at_least=1, integer=True)
        if 2 * (size := self.n_metrics or width // 2) > width:
            raise ValueError(
                f"n_metrics={size} needs {2 * size} columns, but got {width}. {_LAYOUT}"
            )
        if size > MAX_ENTRIES:
            raise ValueError(
                f"VectorShrinker is limited to {MAX_ENTRIES} entries, but got {size}. Shrink them "
                "in related groups, or one by one with AutoShrinker."
            )
        for entry in range(size):
            table.reject_negative(
                size + entry,
                f"{layout_hint(_LAYOUT)} Do they alternate instead, or is n_metrics needed?",
            )
            table.reject_infinite(entry)
        covariates = read_covariates(table, 2 * size if self.prior is None else width)
        return table.values[:, :size].T, table.values[:, size : 2 * size].T, covariates

    def _rows(self, x: Array, sigma: Array, covariates: Array) -> VectorRows:
        if self.estimators_:
            entries = zip(self.estimators_, map(Rows.plain, x, sigma), strict=True)
            sigma = np.array([column._placeholders.decode(rows).sigma for column, rows in entries])
        return VectorRows.of(x, sigma, self._correlation, zeroed(covariates, self._left_out))

    def _report(self, message: str) -> None:
        if self.verbose:
            print(f"VectorShrinker: {message}")

    def _fit_without_leaks(
        self, table: InputTable, x: Array, sigma: Array, covariates: Array, cv: Any
    ) -> None:
        """The entries inform each other, so what one of them leaves out, all must."""
        self._left_out = VectorRows.of(x, sigma, None, covariates).combinations_of_estimates()
        for column in self._left_out:
            Finding("combination", (2 * len(x) + column,)).warn(table.owner, table.names)
        fit = partial(self._fit_columns, table, x, sigma)
        self.estimators_ = fit(zeroed(covariates, self._left_out), cv)
        findings = [finding for each in self.estimators_ for finding in each._findings]
        if found := covariates_at_fault(findings, 2):
            self._left_out = tuple(sorted({*self._left_out, *found}))
            with deferred_warnings():  # the first fits have said it all
                self.estimators_ = fit(zeroed(covariates, self._left_out), cv)

    def _fit_columns(
        self, table: InputTable, x: Array, sigma: Array, covariates: Array, cv: Any
    ) -> list[AutoShrinker]:
        labels = [(table.label(j), table.label(len(x) + j)) for j in range(len(x))]
        for label, entry in zip(labels, map(Rows.plain, x, sigma), strict=True):
            if (
                count := np.count_nonzero(is_noisy(replace(entry, covariates=covariates)))
            ) < MIN_ROWS:
                raise ValueError(
                    f"Each estimate needs at least {MIN_ROWS} usable rows, but got "
                    f"n_samples={count} out of {len(entry)} for {' with '.join(label)}. "
                    "A usable row has a finite, positive standard error, and no NaN, even in a "
                    "covariate."
                )
        self._report(f"fitting each of {len(x)} entries alone, on {x.shape[1]} rows")
        column = AutoShrinker(cv=cv, random_state=self.random_state)
        others = tuple(map(table.label, range(2 * len(x), table.values.shape[1])))
        tasks = (
            (
                column,
                np.column_stack([*pair, covariates]),
                replace(current_terms(), labels=label + others),
            )
            for *pair, label in zip(x, sigma, labels, strict=True)
        )
        return run_tasks(_fit_column, tasks, self.n_jobs, self.verbose)

    def _learn_correlation(self, rows: VectorRows) -> None:
        rows = rows.hiding(rows.sigma == 0)
        rows = rows.unpacked(in_standard_order(rows[rows.seen.any(axis=0)].packed()))
        self._correlation, doubt = estimate_correlation(rows)
        if doubt > _LARGEST_DOUBT:
            Finding("noise_correlation", (), {"doubt": doubt}).warn("VectorShrinker")

    def _fit_jointly(self, rows: VectorRows, cv: Any) -> None:
        doubted = rows.has_tied_exact_values()
        rows = rows.hiding(rows.sigma == 0)  # a component could collapse on an exact entry
        usable = rows.seen.any(axis=0) & rows.has_covariates
        packed = rows[usable].packed()
        if draws_own_folds(self):
            packed = without_copies(in_standard_order(packed))
        rows = rows.unpacked(packed)
        self._report("looking for joint priors")
        candidates = joint_candidates(rows, self.estimators_)
        names = ["columns", *candidates]
        # Curves in sigma do not apply to missing entries.
        plain = (
            ["normal", "mixture"] if rows.fewest_in_common() >= _LEAST_COMMON_ROWS else ["normal"]
        )
        data, may_fill = Training(packed, Units(), usable), np.isin(names, ["columns", *plain])
        weights, for_missing = self._weigh(data, rows, candidates, may_fill, cv)
        best = next(name for name in self.leaderboard_["name"] if name in plain)
        used = weights.any(axis=1) | np.isin(names, ["columns", best]) | (for_missing > 0)
        self._report(f"fitting {', '.join(compress(candidates, used[1:]))}")
        joint = fit_joint(compress(candidates.values(), used[1:]), rows)
        shown = joint[list(compress(candidates, used[1:])).index(best)]
        self.prior_ = shown.prior.affine(shown.frame.location, shown.frame.scale)
        columns = ColumnRule(tuple(column.rule_ for column in self.estimators_))
        self.rule_ = VectorRule((columns, *joint), weights[used], for_missing[used], doubted)

    def _weigh(
        self,
        data: Training,
        rows: VectorRows,
        candidates: dict[str, JointCandidate],
        may_fill: Mask,
        cv: Any,
    ) -> tuple[Array, Array]:
        """The weights of "columns" and of each candidate: for each entry, and for missing ones."""
        names, size = ["columns", *candidates], min(_WEIGHING_ROWS, _WEIGHING_VALUES // len(rows.x))
        if len(rows) > size:
            data = data.subset(spaced_positions(len(rows), size))
        self._report(f"weighing {', '.join(names)} on {len(data.rows)} rows")
        entries = [rows.entry(j)[seen] for j, seen in enumerate(rows.seen)]
        scales = np.array([(np.median(e.sigma), noise_ceiling(e)) for e in entries]).T
        terms = partial(held_out_terms, self.estimators_, [*candidates.values()], rows[:0], *scales)
        splits = Splits(data, cv, self.random_state)
        folds = run_tasks(terms, splits, self.n_jobs, self.verbose)
        common, weights, for_missing = weigh_rules(
            np.concatenate(folds, axis=-1), may_fill, self.se_penalty, splits.repeats
        )
        self.leaderboard_ = replace(common, weights=weights.mean(axis=1)).leaderboard(names)
        return weights, for_missing

    def _read(self, X: ArrayLike) -> VectorRows:
        check_is_fitted(self, "rule_")
        return self._rows(*self._split(read_table(self, X, reset=False, layout=_LAYOUT)))

    def _posterior(self, X: Any) -> Posterior:
        rows = self._read(X)
        part = Part(self.rule_, rows, n_jobs=self.n_jobs, entries=(len(rows.x),))
        return Posterior([part], rows.has_covariates.astype(np.int8) - 1)

    def _losses(self, X: ArrayLike, upper_bound: bool = False) -> Array:
        rows = self._read(X)
        losses = np.full(len(rows), np.nan)
        if (known := rows.has_covariates).any():
            with own_threads():
                losses[known] = in_blocks(self.rule_.risks, rows[known])
        return losses

    def _raw(self, X: ArrayLike) -> tuple[Array, Array]:
        x, sigma, _ = self._split(read_table(self, X, reset=False, layout=_LAYOUT))
        return x.T, sigma.T


def _fit_column(template: AutoShrinker, X: Array, terms: Terms) -> AutoShrinker:
    with in_terms(terms), deferred_warnings() as warnings:
        column = clone(template).fit(X)
    for message, category in warnings:
        warn_caller(f"For {terms.labels[0]}: {message}", category)
    return column
