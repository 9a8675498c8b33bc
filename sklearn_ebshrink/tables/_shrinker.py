"""The estimator for the user's own table, and the one call."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import get_config
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._core.base.estimator import (
    TableTransformer,
    discarded_fits,
    fit_is_kept,
    mean_over_scored_rows,
)
from .._core.findings import calls_since_user, in_terms
from .._core.mixtures.row_mixtures import lfsr_from
from .._core.posteriors.methods import PosteriorMixin, has_posterior
from .._core.posteriors.part import Request
from .._core.posteriors.posterior import Posterior, RatioPosterior, either, interval_levels
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Limits, check_number, check_option, check_parallel
from .._core.utils.progress import reporting, stage
from ..groups import GroupRule, ShrinkageEncoder
from . import _dask, _frames
from ._adjusting import Adjuster
from ._doubts import size_columns
from ._fitting import fit_table
from ._groups import Groups
from ._labels import MAX_RELATED_ROWS, check_size
from ._reading import Reader
from ._related import Related
from ._report import Report
from ._roles import PARAMETERS, Roles

Name = Hashable | None
Names = Name | Sequence[Hashable]
# cross_val_predict, and what it runs in other processes. It checks no lengths before it indexes.
_ROW_BY_ROW_CALLERS = {"cross_val_predict", "_fit_and_predict"}


class Served(NamedTuple):
    """A table as an array, and the fitted model that takes it."""

    model: Any
    array: Array


# scikit-learn's wrapper would give a new table's columns the names of the training table's.
@with_shared_docs(table_parameters=PARAMETERS)
class TableShrinker(PosteriorMixin, TableTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Shrinks a table whose columns are named by their roles. :func:`shrink` is a call on it.

    It takes pandas, polars, pyarrow and Dask tables, and dicts of arrays. Columns that are not
    named are never used. The methods that return arrays have a line for each row, or with `by`
    for each group, and bring the named columns of a lazy table into memory.

    Parameters
    ----------
    %(table_parameters)s

    Attributes
    ----------
    shrinker_ : object
        The fitted estimator. For raw rows with no covariates and no `shrinker`, a private rule.
        With related rows it is the fit without them, or a given `shrinker` as fitted to what they
        leave.
    n_features_in_ : int
        The number of columns in the training table.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Their names. A new table needs only those that have a role, in any order.

    See Also
    --------
    shrink : Fits and transforms in one call.

    Examples
    --------
    >>> from sklearn_ebshrink import TableShrinker, datasets
    >>> X, _, _ = datasets.make_nest(1000, random_state=0)
    >>> model = TableShrinker(estimate="lift", se="error").fit({"lift": X[:, 0], "error": X[:, 1]})
    >>> list(model.transform({"name": ["new"], "error": [1.0], "lift": [5.0]}))
    ['name', 'error', 'lift', 'shrunk', 'std', 'low', 'high', 'lfsr']
    """

    shrinker_: GroupRule | Any
    _reader: Reader
    _report: Report
    _related: Related | None = None
    _adjuster: Adjuster | None = None
    # See `ColumnEstimator`.
    __metadata_request__score: ClassVar = {"sample_weight": None}
    _output: str | None = None
    verbose: int = 0  # which earlier releases did not store

    def __init__(
        self,
        *,
        estimate: Names = None,
        se: Names = None,
        variance: Names = None,
        sd: Name = None,
        interval: Sequence[Any] | None = None,
        margin: Names = None,
        level: float = 0.95,
        p_value: Names = None,
        scale: str | None = None,
        bounds: Limits | None = None,
        selected: float | None = None,
        control: Name = None,
        control_se: Name | float = None,
        df: Name | float = None,
        n: Name | float = None,
        successes: Name = None,
        trials: Name | float = None,
        events: Name = None,
        exposure: Name | float = None,
        suppressed: tuple[int, int] | None = None,
        values: Name = None,
        by: Names = None,
        weights: Name = None,
        covariates: Names = None,
        groups: Names = None,
        adjust: Names = None,
        series: Name = None,
        time: Name = None,
        location: Sequence[Hashable] | None = None,
        id: Names = None,
        shrinker: Any = None,
        coverage: float = 0.9,
        prefix: str = "",
        verbose: int = 0,
    ) -> None:
        self.estimate = estimate
        self.se = se
        self.variance = variance
        self.sd = sd
        self.interval = interval
        self.margin = margin
        self.level = level
        self.p_value = p_value
        self.scale = scale
        self.bounds = bounds
        self.selected = selected
        self.control = control
        self.control_se = control_se
        self.df = df
        self.n = n
        self.successes = successes
        self.trials = trials
        self.events = events
        self.exposure = exposure
        self.suppressed = suppressed
        self.values = values
        self.by = by
        self.weights = weights
        self.covariates = covariates
        self.groups = groups
        self.adjust = adjust
        self.series = series
        self.time = time
        self.location = location
        self.id = id
        self.shrinker = shrinker
        self.coverage = coverage
        self.prefix = prefix
        self.verbose = verbose

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn the shrinkage rule. A Dask table of over a million rows is sampled or aggregated.

        Parameters
        ----------
        X : data frame or dict of arrays
            It must have the named columns.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        self._fit(X)
        return self

    def _fit(self, X: Any) -> Any:
        """Return the rows or groups that were fitted."""
        roles = self._checked_roles(X)
        with self._fitting(), reporting(self.verbose):
            stage("Reading the table")
            n_rows = len(X) if _frames.is_dask(X) else 0
            if is_whole := roles.has_relations and not roles.is_grouped:
                check_size(n_rows)
            if is_whole or n_rows <= _dask.SAMPLE_ROWS:
                data, n_rows = _frames.in_memory(X, roles.columns + size_columns(X, roles)), 0
            elif roles.is_grouped:
                roles = roles.fitted(_frames.read_columns(X._meta_nonempty, roles.label_columns))
                data = _dask.aggregate(X, roles).compute()
            else:
                data = _dask.sample(X, roles, n_rows)
            fit = fit_table(roles, data, n_rows, self.shrinker, fit_is_kept() or _is_lazy(X))
            if isinstance(fit.data, Groups):
                _refuse_results_by_row(fit.data)
            self._reader, self.shrinker_, self._fallback, self._report = fit[:4]
            self._related, self._adjuster = fit.related, fit.adjuster
            names = _frames.column_names(X)
            self.feature_names_in_, self.n_features_in_ = np.fromiter(names, object), len(names)
        return fit.data

    def fit_transform(self, X: Any, y: None = None) -> Any:
        """Fit, and then :meth:`transform` the same table.

        Parameters
        ----------
        X : data frame or dict of arrays
            It must have the named columns.
        y : None
            Ignored.

        Returns
        -------
        data frame or dict of arrays
        """
        self._check_free(X, self._checked_roles(X))  # before the long work
        with reporting(self.verbose):
            data = self._fit(X)
            if _is_lazy(X) or not isinstance(data, Groups):
                return self.transform(X)
            stage("Computing the results")
            result = _frames.with_columns(data.keys, self._results(data))
            stage("Done")
        return self._converted(result)

    def transform(self, X: Any) -> Any:
        """Return the same kind of table, with the results in new columns.

        They are ``shrunk``, ``std``, ``low`` and ``high``, and for `estimate` also ``lfsr``, the
        chance that the sign is wrong. With several estimates, each name starts with its
        estimate's and an underscore. With `by`, there is a row for each group of this table,
        with its labels, covariates, ``size`` and ``raw`` mean. With ``sd="std"``, the result of
        that name is ``shrunk_std``.

        Parameters
        ----------
        X : data frame or dict of arrays
            It is not changed. A lazy table gives a lazy one.

        Returns
        -------
        data frame or dict of arrays
        """
        check_is_fitted(self, "shrinker_")
        roles = self._reader.roles
        _frames.require_names(X, roles.columns)
        self._check_free(X, roles)
        with reporting(self.verbose):
            stage(
                "Planning the results, which are lazy" if _is_lazy(X) else "Computing the results"
            )
            result = self._transformed(X, roles)
            stage("Done")
        return self._converted(result)

    def _transformed(self, X: Any, roles: Roles) -> Any:
        frozen = copy(self)  # a later fit must not change a lazy result
        finish = frozen._with_results
        needs_all = "control" in roles or self._may_be_fitted(X)
        if needs_all and _frames.is_dask(X):
            result = _dask.across_partitions(frozen._results, X, roles)
        elif not roles.is_grouped:
            result = _frames.lazily(finish, X, by_row=not needs_all)
        elif _frames.is_dask(X):
            result = _dask.from_groups(finish, X, roles)
        else:
            result = finish(_eager(X, roles))
            result = result.lazy() if _frames.is_lazy_polars(X) else result
        return result

    def _converted(self, result: Any) -> Any:
        return _frames.converted(result, self._output or get_config()["transform_output"])

    def summary(self) -> str:
        """Say which model was used, how much it helped, what it left out and what it found.

        Returns
        -------
        str
            A few lines to print. A notebook shows them as a table.
        """
        check_is_fitted(self, "shrinker_")
        return self._report.summary()

    @property
    def variances_(self) -> dict[Any, float]:
        """The variance of each relation, of each unit's "(own)" part and of any "(noise)"."""
        if not (stages := self._stages):
            raise AttributeError("variances_ needs a fit with related rows or adjust=.")
        return {name: value for stage in stages for name, value in stage.variances.items()}

    def effects(self) -> dict[str, np.ndarray]:
        """Return the effects of levels and the slopes of `adjust`, ready for a data frame.

        They are those of the Gaussian model, on the log or logit scale for counts.

        Returns
        -------
        dict of ndarray
            A line for each level of each column of labels, and for each number in `adjust`: its
            ``column``, its ``level`` or None, its ``effect``, and the ``std`` of that.
        """
        check_is_fitted(self, "shrinker_")
        lines = [line for stage in self._stages for line in stage.effect_lines()]
        kinds = {"column": object, "level": object, "effect": float, "std": float}
        return {
            title: np.fromiter((line[index] for line in lines), kind, len(lines))
            for index, (title, kind) in enumerate(kinds.items())
        }

    @property
    def _stages(self) -> list[Adjuster | Related]:
        return [stage for stage in (self._adjuster, self._related) if stage]

    @available_if(has_posterior)
    def predict_interval(self, X: Any, coverage: float | None = None) -> Array:
        """Return equal-tailed posterior intervals.

        Parameters
        ----------
        X : data frame or dict of arrays
            It must have the named columns.
        coverage : float, default=None
            By default, the estimator's own.

        Returns
        -------
        ndarray of shape (n_rows, 2) or (n_rows, d, 2)
        """
        return self._posterior(X).interval(self.coverage if coverage is None else coverage)

    def score(self, X: Any, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the estimated squared error, or the mean log-likelihood for other noise.

        The estimate is that of :meth:`BaseShrinker.score`, which is safe to search over.
        It compares covariates and shrinkers on held-out rows. It cannot compare noise models,
        such as two values of `df`, since each takes its own as true.

        Parameters
        ----------
        X : data frame or dict of arrays
            It must have the named columns.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_rows,), default=None
            How much each row counts in the mean. With `by`, give one for each group.

        Returns
        -------
        float
            Higher is better.
        """
        return -mean_over_scored_rows(self._losses(X, self._scores_upper_bound), sample_weight)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """Name the columns of :meth:`transform`'s result.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input's columns. By default, those of the training table.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self, "shrinker_")
        roles, given = (
            self._reader.roles,
            self.feature_names_in_ if input_features is None else input_features,
        )
        kept = roles.keys if roles.is_grouped else np.asarray(given, dtype=object)
        return np.fromiter([*kept, *roles.result_names(self.prefix, self._has_posterior)], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of table that :meth:`transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, default=None
            "default" is the kind that came in. None changes nothing.

        Returns
        -------
        self
        """
        if transform is not None:
            check_option("transform", transform, ("default", "pandas", "polars"))
            self._output = transform
        return self

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._output)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.two_d_array = inputs.positive_only = False
        inputs.string = inputs.categorical = inputs.dict = True
        return tags

    def _checked_roles(self, X: Any) -> Roles:
        check_number("coverage", self.coverage, above=0, below=1)
        check_parallel(None, self.verbose)
        if not isinstance(self.prefix, str):
            raise ValueError(f"prefix must be a string; got {self.prefix!r}.")
        roles = Roles.of(self.get_params(deep=False), _frames.column_names(X))
        _frames.require_names(X, roles.columns)
        return roles

    @property
    def _has_posterior(self) -> bool:
        model = getattr(self, "shrinker_", self.shrinker)
        return isinstance(model, ShrinkageEncoder | None) or has_posterior(model)

    @property
    def _has_signs(self) -> bool:
        return self.estimate is not None

    @property
    def _estimates_rates(self) -> bool:
        return bool(self._reader.family or self._reader.needs_binary)

    def _check_free(self, table: Any, roles: Roles) -> None:
        kept = roles.keys if roles.is_grouped else _frames.column_names(table)
        kept = [
            name[0] if isinstance(name, tuple) else name for name in kept
        ]  # a pandas MultiIndex
        if taken := [n for n in roles.result_names(self.prefix, self._has_posterior) if n in kept]:
            raise ValueError(
                f"The table already has {', '.join(map(repr, taken))}, which the results would "
                'overwrite. Pass a prefix for them, such as prefix="eb_".'
            )

    def _with_results(self, data: Any) -> Any:
        data = self._adjusted(data)
        table = data.keys if isinstance(data, Groups) else data
        return _frames.with_columns(table, self._results(data))

    def _results(self, data: Any) -> dict[str, np.ndarray]:
        table, roles = self._table_of(data), self._reader.roles
        names = roles.result_names(self.prefix, self._has_posterior)
        columns: list[np.ndarray] = []
        if isinstance(data, Groups):
            size = data.n_rows if roles.form == "values" else data.weighted.count.astype(float)
            columns = [size, self._in_user_units(data.weighted.mean)]
        if n_rows := len(table.array):
            results = self._summaries(table)
            entries = range(len(roles.measured))
            columns += [each.reshape(n_rows, -1)[:, j].copy() for j in entries for each in results]
        else:  # as lazy tables ask, to learn the types
            columns += [np.empty(0)] * (len(names) - len(columns))
        return dict(zip(names, columns, strict=True))

    def _summaries(self, table: Served) -> list[Array]:
        """The added columns, from one pass over the posteriors."""
        if not self._has_posterior:
            return [self._estimates_of(table)]
        models = filter(None, (table.model, self._fallback))
        request = Request(
            mean=all(getattr(model, "_predicts_posterior_mean", False) for model in models),
            std=True,
            levels=interval_levels(self.coverage),
            threshold=0.0 if self._reader.roles.form == "estimate" else None,
        )
        mean, std, limits, tails = self._posterior_of(table)._summaries(request)
        signs = [lfsr_from(tails)] if tails.size else []
        estimates = mean if request.mean else self._estimates_of(table)
        return [estimates, std, limits[..., 0], limits[..., 1], *signs]

    def _in_user_units(self, values: Array) -> Array:
        return np.exp(values) if "scale" in self._reader.roles else values

    def _estimates(self, X: Any) -> Array:
        return self._estimates_of(self._table(X))

    def _estimates_of(self, table: Served) -> Array:
        estimates = self._by_row(table, lambda model, rows: model.predict(rows), self._where)
        return self._in_user_units(estimates)

    def _posterior(self, X: Any) -> Posterior:
        return self._posterior_of(self._table(X))

    def _posterior_of(self, table: Served) -> Posterior:
        posterior = self._by_row(table, lambda model, rows: model.posterior(rows), either)
        if "scale" in self._reader.roles:
            return RatioPosterior(posterior._parts, posterior._choice)
        return posterior

    def _losses(self, X: Any, upper_bound: bool = False) -> Array:
        return self._by_row(self._table(X), lambda model, rows: model._losses(rows, upper_bound))

    def _raw(self, X: Any) -> tuple[Array, Array]:
        raw, sigma = self._by_row(
            self._table(X), lambda model, rows: np.array(model._raw(rows)), self._where
        )
        return self._in_user_units(raw), sigma

    def _by_row(
        self, table: Served, ask: Callable[[Any, Array], Any], choose: Callable[..., Any] = np.where
    ) -> Any:
        """The model's answer, or the fallback's for rows that lack a covariate."""
        with in_terms(self._reader.terms):
            answer = ask(table.model, array := table.array)
            if self._fallback is None or not (rows := self._reader.lacks_covariates(array)).any():
                return answer
            return choose(rows, ask(self._fallback, array[:, : self._reader.n_leading]), answer)

    def _where(self, rows: Array, chosen: Array, other: Array) -> Array:
        """For results that have an axis for the estimates, if there are several."""
        return np.where(
            rows[:, np.newaxis] if len(self._reader.roles.measured) > 1 else rows, chosen, other
        )

    def _table(self, X: Any) -> Served:
        check_is_fitted(self, "shrinker_")
        return self._table_of(self._data(X))

    def _table_of(self, data: Any) -> Served:
        leading, columns = self._reader.read(data)
        array = self._reader.encode(leading, columns)
        if self._related and self._related.share and len(array):
            return Served(*self._related.for_table(columns, array))
        return Served(self.shrinker_, array)

    def _inner_array(self, X: Any) -> Array:
        """Return what `shrinker_` takes."""
        check_is_fitted(self, "shrinker_")
        leading, columns = self._reader.read(self._data(X))
        array = self._reader.encode(leading, columns)
        if self._related and self._related.share and len(array):
            return self._related.for_shrinker(columns, array)
        return array

    def _adjusted(self, data: Any) -> Any:
        return self._adjuster(self._reader.roles, data) if self._adjuster else data

    def _may_be_fitted(self, X: Any) -> bool:
        """Whether only all its rows together can tell that `X` is the fitted table."""
        if not (self._related and self._related.share) or self._related.fitted_rows.ids:
            return False
        least = len(self._related.fitted_rows.memory.results)
        return not _frames.is_dask(X) or least <= len(X) <= MAX_RELATED_ROWS

    def _data(self, X: Any) -> Any:
        roles = self._reader.roles
        if _frames.is_dask(X) and roles.is_grouped:
            _frames.require_names(X, roles.columns)
            return self._adjusted(_dask.aggregate(X, roles).compute())
        return self._adjusted(_eager(X, roles))

    def _group_labels(self, X: Any, name: Name = None) -> list[str]:
        """From the columns of `by`, or from the one that is named."""
        roles = self._reader.roles
        if name is not None and name not in roles.keys:
            raise ValueError(f"With by=, labels must name one of {roles.keys}; got {name!r}.")
        names = roles.names["by"] if name is None else [name]
        columns = _frames.read_columns(self._data(X).keys, names).values()
        return [", ".join(parts) for parts in zip(*(each.texts() for each in columns), strict=True)]


def _refuse_results_by_row(groups: Groups) -> None:
    if np.any(groups.n_rows > 1) and _ROW_BY_ROW_CALLERS.intersection(calls_since_user()):
        raise ValueError(
            "cross_val_predict needs a result for each row, but with by= there is one for each "
            "group. For each row's shrunk group mean from the other folds, use "
            "ShrinkageEncoder().fit_transform(labels, values)."
        )


def _is_lazy(X: Any) -> bool:
    return _frames.is_dask(X) or _frames.is_lazy_polars(X)


def _eager(X: Any, roles: Roles) -> Any:
    table = _frames.in_memory(X, roles.columns)
    return Groups.of(table, roles) if roles.is_grouped else table


@with_shared_docs(table_parameters=PARAMETERS)
def shrink(
    table: Any,
    *,
    estimate: Names = None,
    se: Names = None,
    variance: Names = None,
    sd: Name = None,
    interval: Sequence[Any] | None = None,
    margin: Names = None,
    level: float = 0.95,
    p_value: Names = None,
    scale: str | None = None,
    bounds: Limits | None = None,
    selected: float | None = None,
    control: Name = None,
    control_se: Name | float = None,
    df: Name | float = None,
    n: Name | float = None,
    successes: Name = None,
    trials: Name | float = None,
    events: Name = None,
    exposure: Name | float = None,
    suppressed: tuple[int, int] | None = None,
    values: Name = None,
    by: Names = None,
    weights: Name = None,
    covariates: Names = None,
    groups: Names = None,
    adjust: Names = None,
    series: Name = None,
    time: Name = None,
    location: Sequence[Hashable] | None = None,
    id: Names = None,
    shrinker: Any = None,
    coverage: float = 0.9,
    prefix: str = "",
    verbose: int = 0,
) -> Any:
    """Return the table with shrunk estimates and their uncertainty.

    The roles that are named choose the estimator. Columns that are not named are never used.

    Parameters
    ----------
    table : data frame or dict of arrays
        Of pandas, polars, pyarrow or Dask. It is not changed.
    %(table_parameters)s

    Returns
    -------
    data frame or dict of arrays
        See :meth:`TableShrinker.transform`.

    See Also
    --------
    TableShrinker : Keeps the fit, for a summary, new tables, decisions and plots.

    Examples
    --------
    >>> from sklearn_ebshrink import shrink
    >>> ads = {"clicks": [1, 30, 9, 140, 0], "views": [2, 900, 100, 2000, 40]}
    >>> result = shrink(ads, successes="clicks", trials="views")
    >>> list(result)
    ['clicks', 'views', 'shrunk', 'std', 'low', 'high']
    >>> bool(result["shrunk"][0] < 1 / 2)
    True
    """
    parameters = {name: value for name, value in locals().items() if name != "table"}
    with discarded_fits():
        return TableShrinker(**parameters).fit_transform(table)
