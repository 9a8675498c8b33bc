"""Estimates and standard errors from confidence limits, margins of error or p-values."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.data.table import InputTable
from .._core.findings import Finding, Terms, in_terms
from .._core.noise.p_values import split_signs
from .._core.noise.stated import StatedError, contradictions
from .._core.utils.arrays import Array, as_floats, with_nan_for_missing
from .._core.utils.parameters import check_number, check_option


def with_standard_errors(
    estimate: ArrayLike,
    *,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
    margin: ArrayLike | None = None,
    p_value: ArrayLike | None = None,
    level: float = 0.95,
    df: ArrayLike | None = None,
    scale: str | None = None,
) -> Array:
    """Return ``[x, sigma]`` for any estimator, from what a table states in place of sigma.

    It is the conversion that :func:`~sklearn_ebshrink.shrink` makes for the roles of these names.

    Parameters
    ----------
    estimate : array-like of shape (n_samples,)
        The estimates.
    interval : pair of array-like of shape (n_samples,), default=None
        Their lower and upper confidence limits.
    margin : array-like of shape (n_samples,), default=None
        Or half the width of those intervals.
    p_value : array-like of shape (n_samples,), default=None
        Or two-sided p-values. Where one is a limit such as "<0.001", or rounding leaves sigma open
        by over a factor of four, the row gets a typical sigma among those that it allows, with a
        warning.
    level : float, default=0.95
        The confidence level of `interval` or `margin`.
    df : float or array-like of shape (n_samples,), default=None
        The degrees of freedom, if these come from Student's t.
    scale : {"log"}, default=None
        The estimates and limits are ratios. `x` is then their log.

    Returns
    -------
    ndarray of shape (n_samples, 2)

    Examples
    --------
    >>> from sklearn_ebshrink.preprocessing import with_standard_errors
    >>> with_standard_errors([2.0], interval=([1.0], [4.0]), scale="log").round(3)
    array([[0.693, 0.354]])
    """
    options = {"interval": interval, "margin": margin, "p_value": p_value}
    if len(kinds := [kind for kind, given in options.items() if given is not None]) != 1:
        raise ValueError("Give exactly one of interval, margin and p_value.")
    check_number("level", level, above=0, below=1)
    if is_log := scale is not None:
        check_option("scale", scale, ("log",))
    if is_log and margin is not None:
        raise ValueError('margin and scale="log" are not built to go together. Give the limits.')
    lines: list[Any] = [estimate, options[kinds[0]]] if interval is None else [estimate, *interval]
    if (
        len({np.shape(line) for line in lines}) > 1
        or np.ndim(estimate) != 1
        or len(lines) != 2 + (interval is not None)
    ):
        raise ValueError(f"estimate must be one-dimensional, and {kinds[0]} must match it.")
    if p_value is not None:
        lines[1:] = split_signs(np.asarray(with_nan_for_missing(p_value)))
    columns = np.array([as_floats(line) for line in lines])
    if df is not None and np.shape(df) not in ((), columns[0].shape):
        raise ValueError("df must be one number, or have one for each estimate.")
    freedom = None if df is None else np.broadcast_to(as_floats(df), len(columns[0]))
    if freedom is not None and (freedom <= 0).any():
        raise ValueError(f"df must be positive, but is not in row {np.argmax(freedom <= 0)}.")
    table = InputTable(columns.T, None, "with_standard_errors")
    with in_terms(Terms([f"the {name}" for name in ("estimate", *kinds * 2)])):
        for line, bad, problem, fix in contradictions(kinds[0], is_log, columns):
            table.reject(line, bad, f"A value that is {problem}", fix)
        error = StatedError.of(kinds[0], level, is_log, columns, freedom)
        for kind, line, figures in error.doubts(columns, freedom):
            Finding(kind, (line,), figures).warn()
    return np.column_stack(error(columns, freedom))
