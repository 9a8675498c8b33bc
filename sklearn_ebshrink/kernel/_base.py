"""What the kernel estimators share: their rule, their held-out losses and their fit."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._core.base.averaging import COMPARED_ROWS, AveragedRule
from .._core.base.rule import RescaledRule, stein_risk
from .._core.base.shrinker import BaseShrinker
from .._core.data.cells import Resolution, bin_rows
from .._core.data.rows import Rows
from .._core.data.sampling import spaced_sample, typical_mean
from .._core.data.ties import Lattice
from .._core.likelihoods.base import Training
from .._core.smoothing.bandwidths import bandwidth_grid, use_binning
from .._core.smoothing.density import KernelDensity, scoring_points
from .._core.smoothing.log_density import LogKernelDensity
from .._core.tuning.search import Grid, Penalty, SearchMixin, as_grids
from .._core.utils.arrays import Array
from .._core.utils.docs import with_shared_docs
from .._core.utils.parameters import Tunable, candidates, check_flag, check_number, is_auto
from .._stored import Stored
from ._noise_matched import NoiseMatchedDensity
from ._univariate_density import GroupedDensity

# The width, as a multiple of sigma, over which the jump at zero is spread in the slope.
_JUMP_WIDTH = 0.15
# Twice as many as NEST tries, since there is no second bandwidth to combine them with.
_N_BANDWIDTHS = 12


@dataclass(frozen=True)
class Limits(Stored):
    """Clipping to the range of the training rows, and keeping the sign of `x`."""

    low: float
    high: float
    preserve_sign: bool

    @classmethod
    def of(cls, rows: Rows, clip: bool, preserve_sign: bool) -> Limits:
        low, high = (float(rows.x.min()), float(rows.x.max())) if clip else (-np.inf, np.inf)
        return cls(low, high, preserve_sign)

    def apply(self, rows: Rows, shift: Array, slope: Array) -> tuple[Array, Array]:
        x = rows.x
        limited = np.clip(shift, np.minimum(self.low - x, 0), np.maximum(self.high - x, 0))
        # A clipped estimate is an end of the range, with slope 0, or x itself, with slope 1.
        slope = np.where(limited == shift, slope, np.where(limited == 0, 0.0, -1.0))
        if not self.preserve_sign:
            return limited, slope
        # The rule now jumps at x = 0. Stein's identity counts a jump as a spike in the slope;
        # without it, SURE would be far too low for noisy rows.
        jump = np.abs(limited - x * slope)
        width = _JUMP_WIDTH * rows.sigma
        spike = jump * np.exp(-0.5 * (x / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        same_sign = np.sign(x + limited) == np.sign(x)
        return np.where(same_sign, limited, -x), np.where(same_sign, slope, -1.0) + spike


AnyDensity = KernelDensity | LogKernelDensity | GroupedDensity | NoiseMatchedDensity


class Smoother(Protocol):
    """One way to estimate the density of `x`, for one setting or for a whole grid."""

    def fit(self, rows: Rows, binned: bool, **setting: Any) -> AnyDensity: ...

    def log_derivatives(self, train: Rows, test: Rows, grid: Grid) -> tuple[Array, Array]: ...

    def resolution(self, choices: Any) -> Resolution: ...

    def ends_with_safe_setting(self, choices: Any) -> bool:
        """Whether the last setting shrinks soundly, so that others must prove themselves to it."""


@dataclass(frozen=True, eq=False)
class TweedieRule(Stored):
    """``x + sigma**2 * f'(x) / f(x)``, within limits."""

    density: AnyDensity
    limits: Limits
    mean: float

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        return _tweedie(rows, self.limits, *self.density.log_derivatives(rows))

    def center(self, covariates: Array) -> Array:
        return np.full(len(covariates), self.mean)


class BaseTweedie(SearchMixin, BaseShrinker):
    rule_: RescaledRule[TweedieRule | AveragedRule[TweedieRule]]

    def __init__(
        self,
        bandwidth: Tunable = "auto",
        *,
        algorithm: str = "auto",
        clip: bool = True,
        preserve_sign: bool = False,
        se_penalty: float = 2.0,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.bandwidth = bandwidth
        self.algorithm = algorithm
        self.clip = clip
        self.preserve_sign = preserve_sign
        self.se_penalty = se_penalty
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _choices(self, data: Training) -> Any:
        """The candidates of each tunable parameter, or a list of such grids."""
        automatic = partial(bandwidth_grid, data.rows, n_candidates=_N_BANDWIDTHS)
        return {"bandwidth": candidates("bandwidth", self.bandwidth, automatic, above=0)}

    @abstractmethod
    def _smoother(self, data: Training) -> Smoother: ...

    def _origin(self) -> float | None:
        return 0.0 if self.preserve_sign else None

    def _fit_rule(self, data: Training) -> TweedieRule | AveragedRule[TweedieRule]:
        check_flag("clip", self.clip)
        check_flag("preserve_sign", self.preserve_sign)
        check_number("se_penalty", self.se_penalty, at_least=0)
        rows, smoother, choices = data.rows, self._smoother(data), self._choices(data)
        binned = use_binning(self.algorithm, len(rows))
        self.algorithm_ = "binned" if binned else "exact"
        resolution = smoother.resolution(choices) if binned else None
        best = self._search(
            data,
            choices,
            partial(_held_out_sure, smoother, Lattice.of(rows), self.clip, self.preserve_sign),
            resolution=resolution,
            penalty=Penalty(self.se_penalty, 0.0, smoother.ends_with_safe_setting(choices)),
            steady=is_auto(self.bandwidth) and self.se_penalty > 0,
        )
        limits, mean = Limits.of(rows, self.clip, self.preserve_sign), typical_mean(rows)

        def rule(setting: dict[str, Any]) -> TweedieRule:
            return TweedieRule(smoother.fit(rows, binned, **setting), limits, mean)

        if "weight" not in (results := self.cv_results_):
            return rule(best)
        train = rows if resolution is None else bin_rows(rows, resolution)
        points = spaced_sample(rows, COMPARED_ROWS)
        shifts = [
            _tweedie(points, limits, *smoother.log_derivatives(train, points, grid))[0]
            for grid in as_grids(choices)
        ]
        return AveragedRule.of(results, np.vstack(shifts), rule)


def _tweedie(rows: Rows, limits: Limits, first: Array, second: Array) -> tuple[Array, Array]:
    variance = rows.sigma**2
    return limits.apply(rows, variance * first, variance * second)


def _held_out_sure(
    smoother: Smoother,
    lattice: Lattice,
    clip: bool,
    preserve_sign: bool,
    train: Rows,
    test: Rows,
    grid: Grid,
) -> tuple[Array, Array]:
    points, importance, weights = scoring_points(train, test)
    limits = Limits.of(train, clip, preserve_sign)
    shift, slope = lattice.stein_terms(
        lambda rows: _tweedie(rows, limits, *smoother.log_derivatives(train, rows, grid)), points
    )
    return importance * stein_risk(points.sigma, shift, slope), weights


kernel_docs = with_shared_docs(
    kernel_parameters="""
    algorithm : {"auto", "exact", "binned"}, default="auto"
        "exact" sums over all pairs of rows, for up to 100,000 rows. "binned" takes linear time
        and, at the same bandwidths, differs by less than 0.005 sigma. Its search is coarser, and
        may weigh automatic bandwidths a little differently. "auto" is exact up to 300 rows.
    clip : bool, default=True
        Keep estimates inside the training range of `x`, widened to hold the row's own `x`.
    preserve_sign : bool, default=False
        Set an estimate to zero if its sign differs from that of `x`. For sparse means.
    se_penalty : float, default=2.0
        The search minimises mean SURE plus this many standard errors, because SURE has heavy
        tails at small bandwidths. With automatic bandwidths, it also draws the folds of a small
        table up to ten times, and averages the rules that SURE cannot tell apart, by the weights in
        ``cv_results_["weight"]``. Zero gives the paper's plain search. The manual gives
        the standard error that is used when the log kernel takes part.
    """,
    kernel_attributes="""
    bandwidth_ : float
        The best bandwidth.
    algorithm_ : str
        The algorithm in use.
    """,
)
