"""Ranks, with their uncertainty, from draws of the posteriors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, softmax
from sklearn.utils import check_random_state

from .._core.base.wrappers import posterior_of, with_method
from .._core.posteriors.posterior import Posterior, interval_levels
from .._core.utils.arrays import BLOCK_ENTRIES, Array, Indices, Mask
from .._core.utils.parallel import map_blocks, own_threads
from .._core.utils.parameters import check_number

# This many rows are ranked against each other in every draw. In a larger table they are the
# contenders for the top, and the other rows are ranked against the distribution of all.
_MAX_JOINT_ROWS = 4000
# That distribution comes from this many draws in all, and is tabulated at this many ranks, which
# are densest at both ends.
_POOLED_DRAWS, _N_KNOTS = 4_000_000, 4000
# This many draws of each row give the spread of a count to 7%.
_SPREAD_DRAWS = 100
# A row's expected rank is an integral over its quantiles. The other rows share this many, and each
# gets a number in this range.
_QUANTILE_BUDGET, _N_QUANTILES = 2_000_000, (7, 31)
# Draws that are held at once.
_BLOCK_DRAWS = 2**19


class Ranks(NamedTuple):
    """The result of :func:`rank`. Rank 1 is the largest true value."""

    expected: Array
    """Each row's expected rank."""
    interval: Array
    """The best and the worst rank of an equal-tailed interval, of shape ``(n_samples, 2)``."""
    top_probability: Array
    """The probability that a row's rank is at most `top`."""


def rank(
    estimator: Any,
    X: ArrayLike,
    top: int = 10,
    *,
    coverage: float = 0.9,
    n_samples: int = 2000,
    random_state: Any = 0,
) -> Ranks:
    """Return each row's expected rank, an interval for it, and its probability of being in the top.

    Rank 1 is the largest true value, and equal values, such as exact zeros, are ranked at random.

    Parameters
    ----------
    estimator : estimator
        Fitted, with a ``posterior``; or a pipeline or search that ends in one.
    X : array-like of shape (n_rows, n_features)
        The rows to rank. Those with NaN take no rank, and get NaN.
    top : int, default=10
        The number of ranks that count as the top.
    coverage : float, default=0.9
        The least probability inside each interval.
    n_samples : int, default=2000
        The number of draws. A probability is good to about ``0.5 / sqrt(n_samples)``. In a
        larger table, only the 4,000 rows likeliest to be in the top are ranked in every draw. The
        others are placed by their posteriors in the distribution of all rows.
    random_state : int, RandomState or None, default=0
        The seed.

    Returns
    -------
    Ranks
        With several entries to a row, each is ranked by itself, along a second axis.

    Examples
    --------
    >>> from sklearn_ebshrink import FayHerriot, decisions
    >>> X = [[9, 1], [5, 0.1], [4, 0.1], [-6, 1]]
    >>> ranks = decisions.rank(FayHerriot().fit(X), X, top=1)
    >>> ranks.expected.round(1), ranks.top_probability.round(1)
    (array([1., 2., 3., 4.]), array([1., 0., 0., 0.]))
    """
    check_number("top", top, at_least=1, integer=True)
    check_number("coverage", coverage, above=0, below=1)
    check_number("n_samples", n_samples, at_least=1, integer=True)
    posterior = posterior_of(*with_method(estimator, X, "sample_posterior"))
    known = ~np.isnan(posterior.mean())
    random = check_random_state(random_state)
    ranked = partial(_rank, posterior, top, coverage, n_samples, random)
    with own_threads(posterior._n_jobs):
        if known.ndim == 1:
            return ranked(known, np.s_[:])
        parts = [ranked(known[:, j], np.s_[:, j]) for j in range(known.shape[1])]
    return Ranks(*(np.stack(each, axis=1) for each in zip(*parts, strict=True)))


def _rank(
    posterior: Posterior,
    top: int,
    coverage: float,
    n_samples: int,
    random: np.random.RandomState,
    known: Mask,
    entry: Any,
) -> Ranks:
    """`entry` picks what is ranked from the posterior's results."""
    result = np.full((len(known), 4), np.nan)

    contenders, others = np.flatnonzero(known), None
    if len(contenders) > _MAX_JOINT_ROWS:
        count, seed = -(-_POOLED_DRAWS // len(contenders)), _seed(random)
        pooled = map_blocks(
            lambda rows: posterior[rows].sample(count, _generator(seed, rows))[entry],
            contenders,
            (count,),
            size=max(_BLOCK_DRAWS // count, 1),
        )
        everyone = _Pool.of(pooled)
        chance = everyone.top_probability(posterior._tails("t", everyone.value_at(top))[entry], top)
        is_joint = np.zeros(len(contenders), dtype=bool)
        is_joint[np.argpartition(-chance[contenders], _MAX_JOINT_ROWS)[:_MAX_JOINT_ROWS]] = True
        contenders, rest = contenders[is_joint], contenders[~is_joint]
        ranks = _marginal_ranks(
            everyone, everyone.spreads(pooled), posterior[rest], entry, coverage
        )
        result[rest, :3], result[rest, 3] = np.minimum(ranks, len(is_joint)), chance[rest]
        others = _Pool.of(pooled[~is_joint])
    if len(contenders):
        joint, seed = posterior[contenders], _seed(random)

        def draw_ranks(draws: Indices) -> Array:
            own = _generator(seed, draws)
            return _joint_ranks(joint.sample(len(draws), own)[entry].T.copy(), others, own)

        size = max(_BLOCK_DRAWS // len(contenders), 1)
        by_draw = map_blocks(draw_ranks, np.arange(n_samples), (len(contenders),), size=size)
        result[contenders] = map_blocks(
            lambda rows: _summarize(np.sort(rows, axis=1), top, coverage),
            by_draw.T,
            (4,),
            size=max(_BLOCK_DRAWS // n_samples, 1),
        )
    return Ranks(result[:, 0], result[:, 1:3], result[:, 3])


@dataclass(frozen=True, eq=False)
class _Pool:
    """How many rows lie above a value, on average over draws."""

    knots: Array  # minus the values, so that they rise
    counts: Array  # the rows above each knot, after a leading zero and before the total

    @staticmethod
    def of(draws: Array) -> _Pool:
        half = np.geomspace(1, draws.size / 2, _N_KNOTS // 2).astype(np.intp) - 1
        positions = np.union1d(half, draws.size - 1 - half)
        counts = np.r_[0, positions + 0.5, draws.size] / draws.shape[1]
        return _Pool(np.sort(-draws, axis=None)[positions], counts)

    def value_at(self, rank: int) -> float:
        return -float(np.interp(rank, self.counts[1:-1], self.knots))

    def span(self, values: Array) -> tuple[Array, Array, Mask]:
        """The counts at the knots around each value and its ties, and whether it has ties."""
        low = self.knots.searchsorted(-values)
        n_equal = self.knots.searchsorted(self.knots, side="right") - np.arange(len(self.knots))
        n_equal = n_equal.take(low, mode="clip") * (self.knots.take(low, mode="clip") == -values)
        return self.counts[low], self.counts[low + n_equal + 1], n_equal > 1

    def spreads(self, draws: Array) -> Array:
        """The standard deviation, from draw to draw, of the count above each knot."""
        counts = [np.sort(-each).searchsorted(self.knots) for each in draws.T[:_SPREAD_DRAWS]]
        return np.std(counts, axis=0, ddof=min(len(counts) - 1, 1))

    def top_probability(self, tails: Array, top: int) -> Array:
        """From the tails at `value_at(top)`. Rows with exactly that value share the ranks left."""
        if top >= self.counts[-1]:
            return tails.sum(axis=1).round()
        least, most, _ = self.span(np.array(self.value_at(top)))
        return tails[:, 2] + tails[:, 1] * np.clip((top - least) / (most - least), 0, 1)


def _marginal_ranks(
    pool: _Pool, spreads: Array, posterior: Posterior, entry: Any, coverage: float
) -> Array:
    """Expected ranks and their intervals. Among many rows, a rank follows from the value alone."""
    # The trapezoid rule in the normal score, with the step that balances its two errors.
    size = int(np.clip(_QUANTILE_BUDGET / len(posterior), *_N_QUANTILES))
    scores = np.sqrt(2 * np.pi / size) * (np.arange(size) - (size - 1) / 2)
    weights = softmax(-(scores**2) / 2)
    levels = np.append(ndtr(scores), interval_levels(coverage)[::-1])
    quantiles = posterior.quantile(levels)[entry]

    def ranks(rows: Indices) -> Array:
        least, most, is_tied = pool.span(values := quantiles[rows])
        share = np.tile(1 - levels, (len(rows), 1))
        # Within a tie, the level says how far down its ranks a quantile lies.
        while len(tied := np.flatnonzero(is_tied.any(axis=1))):
            atoms = values[tied, is_tied[tied].argmax(axis=1), np.newaxis]
            given = atoms if posterior._entries else atoms[:, 0]
            _, at, above = np.hsplit(posterior[rows[tied]]._tails("t", given)[entry], 3)
            is_atom = values[tied] == atoms
            share[tied] = np.divide(
                1 - levels - above, at, out=share[tied], where=is_atom & (at > 0)
            )
            is_tied[tied] &= ~is_atom
        # The pool counts the row itself too.
        counts = np.maximum(least + share.clip(0, 1) * (most - least) - (1 - levels), 0)
        # The other rows are uncertain too, which matters to the rank of a very precise one.
        ends, middle = counts[:, size:], counts[:, size:].mean(axis=1, keepdims=True)
        chance = ndtri(levels[size]) * np.interp(ends, pool.counts[1:-1], spreads)
        ends = np.rint(middle + [-1, 1] * np.hypot(ends - middle, chance)).clip(min=0)
        return 1 + np.column_stack([counts[:, :size] @ weights, ends])

    return map_blocks(ranks, np.arange(len(posterior)), (3,), size=BLOCK_ENTRIES // len(levels))


def _seed(random: np.random.RandomState) -> int:
    return random.randint(np.iinfo(np.int32).max)


def _generator(seed: int, block: Indices) -> np.random.RandomState:
    """Each block has its own, so that threads may take them in any order."""
    return np.random.RandomState(np.random.PCG64([seed, block[0]]))


def _joint_ranks(values: Array, others: _Pool | None, random: np.random.RandomState) -> Array:
    """`values` has a line for each draw."""
    ranks, places = np.empty((2, *values.shape))
    steps = np.arange(1, values.shape[1] + 1)
    for line, result, place in zip(values, ranks, places, strict=True):
        shuffled = random.permutation(len(line))  # this breaks the ties
        result[shuffled[np.argsort(-line[shuffled], kind="stable")]], place[shuffled] = steps, steps
    if others is None:
        return ranks
    # A row is as far down among the others that it ties with as among these.
    (least, most, _), jitter = others.span(values), random.uniform(size=(2, *values.shape))
    return ranks + np.floor(least + (places - jitter[0]) / len(steps) * (most - least) + jitter[1])


def _summarize(ranks: Array, top: int, coverage: float) -> Array:
    """Each line of `ranks` is sorted."""
    tail = int((1 - coverage) / 2 * (ranks.shape[1] + 1)) - 1
    ends = ranks[:, max(tail, 0)], ranks[:, -1 - max(tail, 0)]
    return np.column_stack([ranks.mean(axis=1), *ends, (ranks <= top).mean(axis=1)])
