"""Group means with standard errors that work for tiny groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_consistent_length, column_or_1d

from .._core.noise.groups import GroupMoments
from .._core.utils.arrays import Array, as_floats, with_nan_for_missing
from .._core.utils.parameters import check_option


class _Pair(NamedTuple):
    X: Array
    labels: np.ndarray


class GroupSummary(_Pair):
    """The result of :func:`summarize_groups`. It unpacks as ``X, labels``.

    Attributes
    ----------
    X : ndarray of shape (n_groups, 2)
        Each group's mean and its standard error.
    labels : ndarray of shape (n_groups,)
        The groups, in sorted order.
    sizes : ndarray of shape (n_groups,)
        The number of observations in each.
    df : ndarray of shape (n_groups,)
        The degrees of freedom of each group's own variance: one fewer, but not negative.
    """

    sizes: np.ndarray
    df: np.ndarray


def summarize_groups(
    values: ArrayLike, groups: ArrayLike, *, variance: str = "moderated"
) -> GroupSummary:
    """Turn raw observations into a mean and a standard error for each group.

    Parameters
    ----------
    values : array-like of shape (n_observations,)
        The observations. NaN and masked ones are left out; a group with nothing else gets an
        infinite sigma.
    groups : array-like of shape (n_observations,)
        Their group labels.
    variance : {"moderated", "pooled", "sample"}, default="moderated"
        "pooled" gives all groups one variance. "moderated" shrinks each group's own toward a
        common value, by as much as the spread of the groups' log variances warrants. "sample"
        leaves each group's own, which is zero for equal values or a single one. Use it, with
        ``sizes`` or ``df`` as a third column, for :class:`~sklearn_ebshrink.StabilizedShrinker`
        and :class:`~sklearn_ebshrink.ModeratedShrinker`.

    Returns
    -------
    GroupSummary

    See Also
    --------
    sklearn_ebshrink.ShrinkageEncoder : Shrinks the means too, without assuming normal noise.

    Examples
    --------
    >>> X, labels = summarize_groups([1, 3, 5, 7, 9], ["a", "a", "b", "b", "c"], variance="pooled")
    >>> X.round(2).tolist(), labels.tolist()
    ([[2.0, 1.0], [6.0, 1.0], [9.0, 1.41]], ['a', 'b', 'c'])
    """
    check_option("variance", variance, ("moderated", "pooled", "sample"))
    check_consistent_length(values, groups)
    observations = column_or_1d(as_floats(values))
    if np.isinf(observations).any():
        raise ValueError(
            f"values is infinite in row {np.isinf(observations).argmax()}. Use NaN for missing."
        )
    labels, group = _number_groups(groups)
    known = ~np.isnan(observations)
    observations, group = observations[known], group[known]

    moments = GroupMoments.of(observations, group, len(labels))
    if not moments.squares.any():
        raise ValueError("The noise cannot be estimated: no group has two different values.")
    summary = GroupSummary(np.column_stack([moments.mean, moments.sigma(variance)]), labels)
    summary.sizes, summary.df = moments.count, moments.df
    return summary


def _number_groups(given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if np.ma.is_masked(given):
        given = with_nan_for_missing(given)
    groups = np.asarray(given)
    if groups.dtype.kind == "U" and not isinstance(given, np.ndarray):
        groups = np.asarray(given, dtype=object)  # or NaN among strings would become "nan"
    if groups.ndim != 1:
        raise ValueError(f"groups must be one-dimensional; got shape {groups.shape}.")
    try:
        labels, numbers = np.unique(groups, return_inverse=True)
        if (labels == labels).all():  # NaN is unequal to itself
            return labels, numbers
    except TypeError:
        pass
    raise ValueError(
        "groups has missing labels, or labels of mixed types. Drop or name those rows."
    )
