"""The posterior of each row, and all its summaries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_random_state

from ..mixtures.row_mixtures import cdf_from, lfsr_from
from ..utils.arrays import Array, Mask
from ..utils.parallel import own_threads
from ..utils.parameters import check_number
from .part import Part, Request, Summaries


class Posterior:
    """The distribution of each row's true value, given the row and the fit.

    An estimator's ``posterior(X)`` returns it. Each method gives a value for each row, in the
    user's units, and NaN for a row that has no estimate. Where a row has several entries, they lie
    along a second axis. ``len`` counts the rows, and a slice, mask or array of positions selects
    some.

    It holds a copy of the rows, and computes each summary when asked, a block at a time.

    See Also
    --------
    AutoShrinker : Its estimates are the means of this distribution.

    Examples
    --------
    >>> from sklearn_ebshrink import AutoShrinker
    >>> X = list(zip([28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]))
    >>> posterior = AutoShrinker().fit(X).posterior(X)
    >>> posterior.mean().round()
    array([11.,  8.,  6.,  8.,  5.,  6., 11.,  8.])
    >>> posterior[:2].sf(10).round(1)
    array([0.5, 0.4])
    """

    def __init__(self, parts: Sequence[Part], choice: NDArray[np.integer]) -> None:
        # Each part has all the rows, and `choice` says which one serves each. None serves -1.
        self._parts, self._choice = tuple(parts), choice.astype(np.int8, copy=False)

    def __len__(self) -> int:
        return len(self._choice)

    def __getitem__(self, rows: Any) -> Posterior:
        if isinstance(rows, tuple) and len(rows) > 1:
            raise IndexError("A Posterior is indexed by rows alone. Index its summaries by entry.")
        if not isinstance(rows, slice):
            rows = np.ravel(rows) if np.size(rows) else slice(0)
        return type(self)([part[rows] for part in self._parts], self._choice[rows])

    def __repr__(self) -> str:
        return f"<Posterior of {len(self):,} rows>"

    def mean(self) -> Array:
        """Return the means.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._summaries(Request(mean=True)).mean[..., 0]

    def std(self) -> Array:
        """Return the standard deviations.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._summaries(Request(std=True)).std[..., 0]

    def quantile(self, q: ArrayLike) -> Array:
        """Return the least value that the true one stays at or below with probability `q`.

        Parameters
        ----------
        q : float or array-like of shape (n_levels,)
            Strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_levels)
        """
        given = np.array(q, dtype=object)
        if given.ndim > 1 or given.size == 0:
            raise ValueError(f"q must be a number or a list of numbers; got {q!r}.")
        for level in given.ravel():
            check_number("q", level, above=0, below=1)
        levels, position = np.unique(given.ravel().astype(float), return_inverse=True)
        values = self._summaries(Request(levels=tuple(levels))).quantiles
        return values[..., position.reshape(given.shape)]

    def interval(self, coverage: float = 0.9) -> Array:
        """Return equal-tailed intervals.

        They cover the true values at the stated rate on average over rows, not for each value.

        Parameters
        ----------
        coverage : float, default=0.9
            The probability inside each interval, or more where an end is exactly zero.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        return self.quantile(interval_levels(coverage))

    def cdf(self, t: ArrayLike) -> Array:
        """Return the probability that the true value is `t` or less.

        Parameters
        ----------
        t : float or array-like
            One for all rows, or one for each. Several entries may also have one each.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return cdf_from(self._tails("t", t))

    def sf(self, t: ArrayLike) -> Array:
        """Return the probability that the true value is above `t`.

        Parameters
        ----------
        t : float or array-like
            As in :meth:`cdf`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._tails("t", t)[..., 2].copy()

    def lfsr(self) -> Array:
        """Return the local false sign rates: the lesser of ``P(mu <= 0)`` and ``P(mu >= 0)``.

        Returns
        -------
        ndarray of shape (n_rows,)
            The probability that the more likely sign is wrong. A true zero counts as wrong.
        """
        return lfsr_from(self._tails("t", 0.0))

    def sample(self, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw the true values. Rows are independent, unless they share a control.

        Parameters
        ----------
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=0
            The seed. Calls with the same seed use the same random numbers, so give each part of
            a table its own, or pass one ``RandomState`` to all.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        check_number("n_samples", n_samples, at_least=1, integer=True)
        random = check_random_state(random_state)
        return self._gather(lambda part, _: part.sample(n_samples, random), n_samples)

    @property
    def _n_jobs(self) -> int | None:
        return next((part.n_jobs for part in self._parts if part.n_jobs), None)

    @property
    def _entries(self) -> tuple[int, ...]:
        return self._parts[0].entries

    def _summaries(self, request: Request) -> Summaries:
        with own_threads(self._n_jobs):
            values = self._gather(lambda part, _: part.summarize(request), sum(request.widths))
        summaries = request.split(values)
        for lower, upper in pairwise(np.moveaxis(summaries.quantiles, -1, 0)):
            np.maximum(lower, upper, out=upper)  # interpolation might cross them
        return summaries

    def _tails(self, name: str, given: Any) -> Array:
        """`name` is what the caller knows `given` by."""
        if np.ndim(given) == 0:
            check_number(name, given := np.array(given, dtype=object).item())
            return self._summaries(Request(threshold=float(self._on_own_scale(given)))).tails
        shape = (len(self), *self._entries)
        try:
            values = np.broadcast_to(np.asarray_chkfinite(given, dtype=float), shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be one number or {shape[-1]} of them, all finite; got {given!r}."
            ) from error
        return self._gather(lambda part, rows: part.tails(self._on_own_scale(values[rows])), 3)

    def _on_own_scale(self, values: Any) -> Any:
        return values

    def _gather(self, summary: Callable[[Part, Any], Array], width: int) -> Array:
        chosen = [(part, self._choice == index) for index, part in enumerate(self._parts)]
        for part, rows in chosen:
            if len(rows) and rows.all():
                return summary(part, slice(None))
        result = np.full((len(self), *self._entries, width), np.nan)
        for part, rows in chosen:
            if rows.any():
                result[rows] = summary(part[rows], rows)
        return result


def interval_levels(coverage: float) -> tuple[float, float]:
    check_number("coverage", coverage, above=0, below=1)
    tail = (1 - coverage) / 2
    return tail, min(1 - tail, float(np.nextafter(1, 0)))


def either(condition: Mask, chosen: Posterior, other: Posterior) -> Posterior:
    """`chosen` for the rows that meet `condition`, and `other` for the rest."""
    moved = np.where(chosen._choice < 0, -1, chosen._choice + len(other._parts))
    return Posterior(other._parts + chosen._parts, np.where(condition, moved, other._choice))


class RatioPosterior(Posterior):
    """Of ratios, from the posterior of their logs.

    Its mean is the exponential of the mean log, its standard deviation that of the log, and its
    sign is the side of 1.
    """

    def _summaries(self, request: Request) -> Summaries:
        logs = super()._summaries(request)
        return logs._replace(mean=np.exp(logs.mean), quantiles=np.exp(logs.quantiles))

    def sample(self, n_samples: int = 1, random_state: Any = 0) -> Array:
        return np.exp(super().sample(n_samples, random_state))

    def lfsr(self) -> Array:
        return lfsr_from(self._tails("t", 1.0))

    def _on_own_scale(self, values: Any) -> Any:
        return np.log(np.maximum(values, np.finfo(float).smallest_subnormal))
