"""Group means with standard errors that work for tiny groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import digamma, polygamma
from sklearn.utils import check_consistent_length, column_or_1d

from .._core.utils.arrays import Array, as_floats, with_nan_for_missing
from .._core.utils.parameters import check_option


class GroupSummary(NamedTuple):
    """The result of :func:`summarize_groups`. It unpacks as ``X, labels``."""

    X: Array
    """Each group's mean and its standard error."""
    labels: np.ndarray
    """The groups, in sorted order."""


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
    variance : {"moderated", "pooled"}, default="moderated"
        "pooled" gives all groups one variance. "moderated" shrinks each group's own toward a
        common value, by as much as the spread of the groups' log variances warrants.

    Returns
    -------
    GroupSummary

    Examples
    --------
    >>> X, labels = summarize_groups([1, 3, 5, 7, 9], ["a", "a", "b", "b", "c"], variance="pooled")
    >>> X.round(2).tolist(), labels.tolist()
    ([[2.0, 1.0], [6.0, 1.0], [9.0, 1.41]], ['a', 'b', 'c'])
    """
    check_option("variance", variance, ("moderated", "pooled"))
    check_consistent_length(values, groups)
    observations = column_or_1d(as_floats(values))
    if np.isinf(observations).any():
        raise ValueError(
            f"values is infinite in row {np.isinf(observations).argmax()}. Use NaN for missing."
        )
    labels, group = _number_groups(groups)
    known = ~np.isnan(observations)
    observations, group = observations[known], group[known]

    count = np.bincount(group, minlength=len(labels))
    divisor, freedom = np.maximum(count, 1), np.maximum(count - 1, 0)
    # Measuring from a value of the group makes the squares of equal values exactly zero.
    anchor = np.full(len(labels), np.nan)
    anchor[group] = observations
    offsets = observations - anchor[group]
    mean_offset = np.bincount(group, offsets, len(labels)) / divisor
    squares = np.bincount(group, (offsets - mean_offset[group]) ** 2, len(labels)).astype(float)
    if not squares.any():
        raise ValueError("The noise cannot be estimated: no group has two different values.")
    noise = (
        _moderated(squares, freedom) if variance == "moderated" else squares.sum() / freedom.sum()
    )
    sigma = np.where(count > 0, np.sqrt(noise / divisor), np.inf)
    return GroupSummary(np.column_stack([anchor + mean_offset, sigma]), labels)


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


def _moderated(squares: Array, freedom: np.ndarray) -> Array | float:
    """Fit a scaled inverse chi-squared prior to the variances, by the moments of their logs."""
    pooled, varies = float(squares.sum() / freedom.sum()), squares > 0
    if varies.sum() < 3:
        return pooled
    half = freedom[varies] / 2
    logs = np.log(squares[varies] / 2) - digamma(half)
    excess = logs.var(ddof=1) - polygamma(1, half).mean()
    if excess < 1e-6:
        return pooled
    prior_half = brentq(lambda at: polygamma(1, at) - excess, 1e-4, 1e7)
    prior_squares = 2 * np.exp(logs.mean() + digamma(prior_half))
    return (prior_squares + squares) / (2 * prior_half + freedom)
