"""Target encoding by empirical Bayes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product, zip_longest
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import OneToOneFeatureMixin
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils import (
    Tags,
    check_array,
    check_consistent_length,
    check_random_state,
    column_or_1d,
)
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.base.estimator import TableTransformer, checked_weights
from .._core.data.labels import UNKNOWN, Clock, warn_of_a_changed_zone
from .._core.noise.groups import GroupMoments
from .._core.tuning.folds import check_splitter
from .._core.utils.arrays import Array, Indices, with_nan_for_missing
from .._core.utils.docs import with_shared_docs
from .._core.utils.parallel import in_threads, run_tasks
from .._core.utils.parameters import check_flag, check_number, check_option, check_parallel, is_auto
from ._categories import given_categories, read_label_columns
from ._means import GroupMeans, GroupRule, shrink_groups

_TARGET_TYPES = ("continuous", "binary", "multiclass")
# What cv=None means in scikit-learn.
_DEFAULT_FOLDS = 5
# From this many categories with replicates on, the folds share the prior of all rows.
_SETTLED_CATEGORIES = 10_000


@with_shared_docs()
class ShrinkageEncoder(OneToOneFeatureMixin, TableTransformer):
    """Encode each category by its shrunk mean of the target, as a drop-in for ``TargetEncoder``.

    How far a mean is shrunk is learned from the data, column by column. For classes the
    likelihood is binomial, as in :class:`AutoCountShrinker`. Numbers get the rule of
    :class:`StabilizedShrinker`. A column whose categories do not differ
    beyond chance, such as unique ids, encodes to a constant. :meth:`summary` gives each
    category's uncertainty, for ranking.

    As with ``TargetEncoder``, ``fit_transform(X, y)`` is cross-fitted, and so differs from
    ``fit(X, y).transform(X)``. Missing values are a category, and unseen ones get `target_mean_`.

    Parameters
    ----------
    categories : "auto" or list of array-like, default="auto"
        The categories of each column. Numbers must be sorted.
    target_type : {"auto", "continuous", "binary", "multiclass"}, default="auto"
        "auto" asks ``type_of_target``, which takes whole numbers, such as ratings, for classes.
    smooth : "auto" or float, default="auto"
        "auto" learns how far to shrink. A number adds that many rows of the overall mean to each
        category instead, as in ``TargetEncoder``.
    cv : int, splitter, iterable of splits or None, default=5
        The folds of :meth:`fit_transform`. A number gives stratified ones for classes, and None
        gives five. With metadata routing, `groups` reach a splitter that asks for them.
    shuffle : bool, default=True
        Whether to shuffle the rows into a number of folds.
    n_jobs : int, default=None
        Columns, classes and folds to work on at once. Results do not depend on it.
    random_state : int, RandomState or None, default=0
        Seeds those folds, and the ones on which priors for classes are weighed.

    Attributes
    ----------
    categories_ : list of ndarray
        The categories of each column.
    encodings_ : list of ndarray
        Their encodings. With more than two classes there is one array for each column and class,
        with the classes of a column side by side.
    target_type_ : str
        The type in use.
    target_mean_ : float or ndarray of shape (n_classes,)
        The overall mean, or each class's share.
    classes_ : ndarray or None
        The classes, in sorted order. Of two, the second is the one that is encoded.
    %(input_attributes)s

    See Also
    --------
    AutoCountShrinker : For rows that are counted already, and for covariates.
    sklearn_ebshrink.preprocessing.summarize_groups : Group means for any other shrinker.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ebshrink import ShrinkageEncoder
    >>> random = np.random.default_rng(0)
    >>> shop = random.integers(200, size=2000)
    >>> rating = random.normal(random.normal(3, 0.5, 200)[shop])
    >>> table = ShrinkageEncoder().fit(shop[:, np.newaxis], rating).summary()
    >>> list(table)
    ['category', 'size', 'raw', 'shrunk', 'std', 'low', 'high']
    >>> bool(table["shrunk"].std() < table["raw"].std())
    True
    """

    _groups: list[GroupMeans]
    _clocks: list[Clock | None]
    # Weights that are routed to a later step must not need a word about this one.
    __metadata_request__fit: ClassVar = {"sample_weight": False}

    def __init__(
        self,
        categories: Any = "auto",
        target_type: str = "auto",
        *,
        smooth: float | str = "auto",
        cv: Any = 5,
        shuffle: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.categories = categories
        self.target_type = target_type
        self.smooth = smooth
        self.cv = cv
        self.shuffle = shuffle
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn the encodings from all rows. For the training rows, use :meth:`fit_transform`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The categories.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts, so a weight of 2 equals a repeated row, and weights that
            sum to one leave nothing to learn from. For survey weights, use ``shrink(weights=)``.

        Returns
        -------
        self
        """
        with self._fitting():
            self._fit(X, y, sample_weight)
        return self

    def fit_transform(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Fit, and encode each row by a fit to the other folds, so that its target cannot leak.

        Where 10,000 or more categories have several rows, the prior is fitted once, to all rows.
        Each category's own mean still comes from the other folds alone.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The categories.
        y : array-like of shape (n_samples,)
            The target.
        groups : array-like of shape (n_samples,), default=None
            For a `cv` that needs them, such as ``GroupKFold``.
        sample_weight : array-like of shape (n_samples,), default=None
            As in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_features) or (n_samples, n_features * n_classes)
        """
        with self._fitting():
            codes, targets, weights = self._fit(X, y, sample_weight)
            result = np.empty((len(codes), len(self.encodings_)))
            rules = [each.rule if _is_settled(each) else None for each in self._groups]

            def encode(split: tuple[Indices, Indices]) -> None:
                train, test = split
                used = None if weights is None else _checked_weights(weights[train], train)
                fits = self._shrink(codes[train], seen := targets.take(train, 1), used, rules)
                means = np.average(seen, axis=1, weights=used)
                result[test] = _look_up(codes[test], [each.shrunk for each in fits], means)

            # Threads do not speed up the fit of a prior, and that draws on `random_state`.
            in_threads(encode, self._splits(codes, targets, groups), None if all(rules) else 1)
        return result

    def transform(self, X: ArrayLike) -> Array:
        """Encode rows that the fit has not seen.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_features) or (n_samples, n_features * n_classes)
        """
        check_is_fitted(self, "encodings_")
        return _look_up(
            self._codes(X, reset=False), self.encodings_, np.atleast_1d(self.target_mean_)
        )

    def summary(
        self, column: int | str = 0, coverage: float = 0.9, label: Any = None
    ) -> dict[str, np.ndarray]:
        """Describe the categories of one column, ready for a data frame.

        Parameters
        ----------
        column : int or str, default=0
            The column's position or name.
        coverage : float, default=0.9
            The posterior probability inside each interval.
        label : object, default=None
            Which class, if there are more than two.

        Returns
        -------
        dict of ndarray
            Each ``category``, its ``size``, its ``raw`` and ``shrunk`` mean, and the ``std``,
            ``low`` and ``high`` of its true mean. The last three are NaN if the noise cannot be
            told from the signal: with under three categories, or none that has replicates.
            They come from the learned prior, whatever `smooth` is, and the interval is widened to
            hold ``shrunk``.
        """
        check_is_fitted(self, "encodings_")
        check_number("coverage", coverage, above=0, below=1)
        names = list(getattr(self, "feature_names_in_", []))
        position = names.index(column) if column in names else column
        if position not in range(self.n_features_in_):
            known = f" or one of {names}" * bool(names)
            raise ValueError(
                f"column must be a position under {self.n_features_in_}{known}; got {column!r}."
            )
        labels = self.classes_.tolist() if self.target_type_ == "multiclass" else [None]
        if label not in labels:
            raise ValueError(f"label must be one of {labels}; got {label!r}.")
        groups = self._groups[int(position) * len(labels) + labels.index(label)]
        moments, posterior = (
            GroupMoments.unpacked(groups.moments),
            groups.rule.posterior(groups.moments),
        )
        low, high = posterior.interval(coverage).T
        columns = (
            self.categories_[int(position)],
            moments.count,
            moments.mean,
            groups.shrunk,
            posterior.std(),
            # Where all get the overall mean, that cannot be ruled out.
            np.minimum(low, groups.shrunk),
            np.maximum(high, groups.shrunk),
        )
        titles = "category", "size", "raw", "shrunk", "std", "low", "high"
        return {title: values.copy() for title, values in zip(titles, columns, strict=True)}

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """Return the input's names, each followed by ``_<class>`` if there are over two classes.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns. They must match those seen in :meth:`fit`.

        Returns
        -------
        ndarray of str
        """
        names = super().get_feature_names_out(input_features)
        if self.target_type_ != "multiclass":
            return names
        return np.array(
            [f"{name}_{label}" for name in names for label in self.classes_], dtype=object
        )

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the routing of metadata, by which `groups` go to the splitter in `cv`.

        Returns
        -------
        MetadataRouter
        """
        mapping = MethodMapping().add(caller="fit_transform", callee="split")
        return (
            MetadataRouter(type(self).__name__)
            .add_self_request(self)
            .add(splitter=self.cv, method_mapping=mapping)
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical, tags.input_tags.positive_only = True, False
        tags.target_tags.required = True
        return tags

    def _fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Indices, Array, Array | None]:
        """Return the rows' codes, a line of targets for each output of a column, and weights."""
        check_option("target_type", self.target_type, ("auto", *_TARGET_TYPES))
        check_flag("shuffle", self.shuffle)
        check_splitter(_DEFAULT_FOLDS if self.cv is None else self.cv)
        if not is_auto(self.smooth):
            check_number("smooth", self.smooth, at_least=0)
        check_parallel(self.n_jobs, 0)
        if y is None:
            raise ValueError("ShrinkageEncoder requires y to be passed, but the target y is None.")
        check_consistent_length(X, y)
        codes, targets = self._codes(X, reset=True), self._read_targets(y)
        weights = None if sample_weight is None else _checked_weights(sample_weight, codes)
        means = np.average(targets, axis=1, weights=weights)
        self.target_mean_ = means if self.target_type_ == "multiclass" else float(means[0])
        self._groups = self._shrink(codes, targets, weights)
        self.encodings_ = [each.shrunk for each in self._groups]
        return codes, targets, weights

    def _codes(self, X: ArrayLike, *, reset: bool) -> Indices:
        """Return each entry's position among its column's categories, which `reset` learns."""
        if self._former:
            return self._former.codes(self, X)
        try:
            columns = read_label_columns(X)
            if reset and is_auto(self.categories):
                self.categories_ = [column.categories() for column in columns]
            elif reset:
                self.categories_ = given_categories(self.categories, columns, X)
        except ValueError as error:
            raise ValueError(str(error).replace("OrdinalEncoder", type(self).__name__)) from error
        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self._clocks = [column.clock for column in columns]
        codes, names = [], list(getattr(self, "feature_names_in_", []))
        for position, (column, known) in enumerate(zip(columns, self.categories_, strict=True)):
            codes.append(column.codes(known))
            warn_of_a_changed_zone(self._clocks[position], column.clock, position, names)
            if (codes[-1] == UNKNOWN).any():
                column.check_kind(codes[-1], known, position, names)
        return np.column_stack(codes)

    def _read_targets(self, y: ArrayLike) -> Array:
        entries = np.asarray(with_nan_for_missing(y))
        if (missing := np.argwhere(entries != entries)).size:
            raise ValueError(
                f"Input y contains NaN in row {missing[0, 0]}. Drop rows without a target."
            )
        kind = type_of_target(y, input_name="y") if self.target_type == "auto" else self.target_type
        if kind not in _TARGET_TYPES:
            raise ValueError(
                f"Unknown label type: y looks {kind!r}, and must be one of {_TARGET_TYPES}."
            )
        self.target_type_, column = kind, column_or_1d(y, warn=True)
        self.classes_: Any = None
        if kind == "continuous":
            return check_array(column, ensure_2d=False, dtype=np.float64, input_name="y")[
                np.newaxis
            ]
        self.classes_, labels = np.unique(column, return_inverse=True)
        if kind == "binary" and len(self.classes_) > 2:
            raise ValueError(f"target_type is 'binary', but y has {len(self.classes_)} classes.")
        encoded = np.arange(len(self.classes_)) if kind == "multiclass" else np.array([1])
        return (labels == encoded[:, np.newaxis]).astype(float)

    def _splits(
        self, codes: Indices, targets: Array, groups: ArrayLike | None
    ) -> list[tuple[Indices, Indices]]:
        labels = targets.argmax(axis=0) if self.target_type_ == "multiclass" else targets[0]
        splitter = _DEFAULT_FOLDS if self.cv is None else self.cv
        if isinstance(splitter, Integral):
            kind = KFold if self.target_type_ == "continuous" else StratifiedKFold
            splitter = kind(
                splitter,
                shuffle=self.shuffle,
                random_state=self.random_state if self.shuffle else None,
            )
        splits = list(check_cv(splitter).split(codes, labels, groups))
        times = np.bincount(np.concatenate([test for _, test in splits]), minlength=len(codes))
        if len(times) > len(codes) or (times != 1).any():
            raise ValueError("cv must hold out each row exactly once, as KFold does.")
        return splits

    def _shrink(
        self,
        codes: Indices,
        targets: Array,
        weights: Array | None,
        rules: Sequence[GroupRule | None] = (),
    ) -> list[GroupMeans]:
        """A fold passes `rules`, with None for each one that it must fit itself."""
        seed = self.random_state
        if not isinstance(seed, Integral):  # a shared generator would depend on the order of tasks
            seed = check_random_state(seed).randint(np.iinfo(np.int32).max)
        is_binary = self.target_type_ != "continuous"
        shrink = partial(
            shrink_groups,
            is_binary=is_binary,
            random_state=seed,
            smooth=self.smooth,
            with_rule=not rules,
            weights=weights,
        )
        outputs = product(zip(codes.T, self.categories_, strict=True), targets)
        tasks = (
            (target, np.ascontiguousarray(column), len(categories), rule)
            for ((column, categories), target), rule in zip_longest(outputs, rules)
        )
        return run_tasks(shrink, tasks, 1 if rules and all(rules) else self.n_jobs)


def _is_settled(groups: GroupMeans) -> bool:
    """Whether the prior rests on so many categories that one row's target hardly shows in it."""
    n_replicated = np.count_nonzero(GroupMoments.unpacked(groups.moments).df)
    return bool(n_replicated >= _SETTLED_CATEGORIES and (groups.rule.means or groups.rule.counts))


def _checked_weights(given: ArrayLike, rows: np.ndarray) -> Array:
    weights = checked_weights(given, len(rows))
    if not weights.any():
        raise ValueError("sample_weight is zero in all rows, or in all that a fold is fitted on.")
    return weights


def _look_up(codes: Indices, encodings: list[Array], means: Array) -> Array:
    """The code of an unseen category points at the end, where the mean is put."""
    columns = (divmod(index, len(means)) for index in range(len(encodings)))
    return np.column_stack(
        [
            np.append(each, means[label])[codes[:, column]]
            for each, (column, label) in zip(encodings, columns, strict=True)
        ]
    )
