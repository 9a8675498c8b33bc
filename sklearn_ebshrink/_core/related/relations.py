"""The kinds of relation between rows. Each has a variance, and some have parameters of a shape.

`Groups`, `Slopes` and `SeriesPath` can be local terms of the mixed model. Any relation with a
`design` and a `covariance` can be a shared one.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from ..._stored import Stored
from ..data.sampling import SUMMARY_ROWS, spaced_positions
from ..mixed.path import correlation
from ..utils.arrays import Array, Indices
from .lattice import Lattice
from .positions import Positions, by_level
from .sizes import Sizes

# An extent leaves out this share of the rows at each end, which may lie far away.
_EXTENT_TAIL = 0.005
# The prior precisions of a log range, and of the logit of a smoothness.
_RANGE_PRECISION, _SMOOTHNESS_PRECISION = 0.3, 0.25
# This share of a field's variance is each site's own, which keeps close sites solvable.
_JITTER = 1e-6
# The finest lattice has this many times the usual distance between neighbours as its step. Finer
# detail is each row's own. Steps grow by this factor, or by more if there would be too many.
_FIRST_STEP, _STEP_RATIO, _MAX_LATTICES = 1.5, 2.0, 10
# The prior precisions of the log of the step at which the variances fade, and of the power by which
# they rise before it. That power is one for the exponential covariance, and two for a smooth field.
_FADING_PRECISION, _POWER_PRECISION = 0.1, 4.0
# Beyond this, a lattice has faded away.
_LARGEST_FADING = 100.0
# A curve is a sum of cosines with these numbers of half waves, whose heights fall by this power.
_SIZE_WAVES, _COVARIATE_WAVES, _WAVE_DECAY = np.arange(2, 5), np.arange(1, 8), 1.5
_N_QUANTILES = 50
# The ranks at which a curve's tails can turn, and how far: the first wave's height in two standard
# deviations of the covariate.
_KNOTS, _TAIL_SLOPE = np.array([0.03, 0.1, 0.25, 0.75, 0.9, 0.97]), 0.5
# A step is at least this share of the extent over the number of sites. Sites that are closer are
# one place that was written down twice.
_LEAST_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Relation(Stored):
    """`name` is what the user sees. One that only serves the fit has None."""

    name: Hashable

    def shape_prior(self) -> tuple[list[float], list[float]]:
        """Return the means and the precisions of the normal priors of its shape."""
        return [], []


@dataclass(frozen=True, eq=False)
class Groups(Relation):
    """An independent effect for each level of a column of labels."""

    column: int
    levels: Indices  # those that a fitted row has, in order

    @classmethod
    def of(cls, name: Hashable, at: Positions, column: int) -> Self:
        return cls(name, column, np.flatnonzero(np.bincount(at.labels[:, column] + 1)[1:]))

    def loading(self, at: Positions) -> Array:
        return np.ones(len(at))

    def design(self, at: Positions, shape: Array) -> tuple[sparse.csr_array, Array]:
        """Return each row's weights on the effects, and the share of variance that they lack."""
        label = at.labels[:, self.column]
        position = np.full(max(label.max(initial=0), self.levels.max(initial=0)) + 2, -1)
        position[self.levels] = np.arange(len(self.levels))
        return _indicators(position[label], len(self.levels)), 1.0 * (position[label] < 0)

    def covariance(self, shape: Array) -> Array:
        """Return that of the effects at a variance of one, or its diagonal if there is no more."""
        return np.ones(len(self.levels))


@dataclass(frozen=True, eq=False)
class Slopes(Relation):
    """A straight line in time for each series, about the middle of its rows. It goes on."""

    column: int | None
    middles: Array
    scale: float  # by which the mean square of the fitted rows' loadings is one

    @classmethod
    def of(cls, name: Hashable, at: Positions, column: int | None) -> Self:
        label, time = at.label(column), at.coordinates[:, 0]
        is_known = (label >= 0) & ~np.isnan(time)
        label, time = label[is_known], time[is_known]
        with np.errstate(invalid="ignore"):
            middles = np.bincount(label, time) / np.bincount(label)
        return cls(name, column, middles, float((time - middles[label]).std()))

    def loading(self, at: Positions) -> Array:
        """A new series gets the usual loading, and a row with no time gets none."""
        middle, time = by_level(self.middles, at.label(self.column), np.nan), at.coordinates[:, 0]
        return np.where(np.isnan(middle), 1, np.nan_to_num(time - middle) / self.scale)

    def design(self, at: Positions, shape: Array) -> tuple[Array, Array]:
        """For the one slope that all rows share."""
        return self.loading(at)[:, np.newaxis], 1.0 * np.isnan(at.coordinates[:, 0])

    def covariance(self, shape: Array) -> Array:
        return np.ones(1)


@dataclass(frozen=True, eq=False)
class Correlated(Relation):
    """Values that are correlated by their distance, which is counted in `step`s."""

    step: float  # the usual distance between neighbours
    extent: float

    def shape_prior(self) -> tuple[list[float], list[float]]:
        """The range is expected halfway between the step and the extent, on the log scale."""
        return [np.log(max(self.extent / self.step, 1)) / 2, 0.0], [
            _RANGE_PRECISION,
            _SMOOTHNESS_PRECISION,
        ]


@dataclass(frozen=True, eq=False)
class SeriesPath(Correlated):
    """A path through time for each series."""

    column: int | None

    @classmethod
    def of(cls, name: Hashable, at: Positions, column: int | None) -> Self | None:
        """Return None if no series has two times."""
        label, time = at.label(column), at.coordinates[:, 0]
        is_known = (label >= 0) & ~np.isnan(time)
        order = np.lexsort([time[is_known], label[is_known]])
        label, time = label[is_known][order], time[is_known][order]
        gaps = np.diff(time) * (np.diff(label) == 0)
        if not gaps.any():
            return None
        spans = np.bincount(label[1:], gaps)
        extent = min(np.quantile(spans[spans > 0], 1 - _EXTENT_TAIL), _extent(time))
        return cls(name, float(np.median(gaps[gaps > 0])), float(extent), column)


@dataclass(frozen=True, eq=False)
class Field(Correlated):
    """An effect for each distinct time or place, with the correlation of a path."""

    axes: tuple[int, ...]
    sites: Array  # in the order of `distinct_sites`

    @classmethod
    def of(cls, name: Hashable, axes: tuple[int, ...], sites: Array) -> Self:
        return cls(name, *_step_and_extent(sites), axes, sites)

    def design(self, at: Positions, shape: Array) -> tuple[sparse.csr_array, Array]:
        """A row at another place gets the weights of kriging, and the variance that they leave."""
        places, known = at.coordinates[:, self.axes], _as_complex(self.sites)
        site = np.minimum(known.searchsorted(keys := _as_complex(places)), len(known) - 1)
        site[known[site] != keys] = -1
        design, unseen = _indicators(site, len(known)), 1.0 * (site < 0)
        if len(new := np.flatnonzero((site < 0) & ~np.isnan(keys))):
            cross = correlation(cdist(self.sites, places[new]) / self.step, shape)
            weights = linalg.cho_solve(linalg.cho_factor(self.covariance(shape)), cross)
            unseen[new] = np.maximum(1 - np.sum(weights * cross, axis=0), _JITTER)
            design = design + _indicators(new, len(at)).T.tocsr() @ sparse.csr_array(weights.T)
        return design, unseen

    def covariance(self, shape: Array) -> Array:
        matrix = correlation(cdist(self.sites, self.sites) / self.step, shape)
        np.fill_diagonal(matrix, 1 + _JITTER)
        return matrix


@dataclass(frozen=True, eq=False)
class LatticeField(Relation):
    """A field for too many sites: a sum of lattices whose steps double.

    Variances that rise with the step and then fade give about the exponential covariance.
    """

    axes: tuple[int, ...]
    origin: Array
    steps: Array
    lattices: tuple[Lattice, ...]

    @classmethod
    def of(cls, name: Hashable, axes: tuple[int, ...], sites: Array) -> Self:
        (nearest, extent), origin = _step_and_extent(sites), np.median(sites, axis=0)
        span = max(extent / (_FIRST_STEP * nearest), 1)
        count = min(int(np.log(span) / np.log(_STEP_RATIO)) + 2, _MAX_LATTICES)
        ratio = max(_STEP_RATIO, span ** (1 / (count - 1)))
        steps = _FIRST_STEP * nearest * ratio ** np.arange(count)
        lattices = (Lattice.of(sites - origin, step, turn) for turn, step in enumerate(steps))
        return cls(name, axes, origin, steps, tuple(lattices))

    def shape_prior(self) -> tuple[list[float], list[float]]:
        return [float(np.log(self.steps).mean()), 1.0], [_FADING_PRECISION, _POWER_PRECISION]

    def design(self, at: Positions, shape: Array) -> tuple[sparse.csr_array, Array]:
        places = at.coordinates[:, self.axes] - self.origin
        designs, unseen = zip(*(each.design(places) for each in self.lattices), strict=True)
        return sparse.hstack(designs, format="csr"), self._shares(shape) @ unseen

    def covariance(self, shape: Array) -> Array:
        return np.repeat(self._shares(shape), [len(each.keys) for each in self.lattices])

    def _shares(self, shape: Array) -> Array:
        logs = np.log(self.steps)
        fading = np.exp(np.minimum(logs - shape[0], np.log(_LARGEST_FADING)))
        return softmax(shape[1] * logs - fading)


@dataclass(frozen=True, eq=False)
class SizeCurve(Relation):
    """True values that follow the size of their row, or of its unit.

    It has a constant too. Scaled like all shared effects, that is a mean in proportion to the
    scale.
    """

    sizes: Sizes

    def design(self, at: Positions, shape: Array) -> tuple[Array, Array]:
        (between, within), sizes = self.sizes.split(at).T, self.sizes
        # Sizes that hardly differ make no curve.
        place = (between + within - (sizes.low + sizes.high) / 2) / max(sizes.high - sizes.low, 1)
        columns = [np.ones(len(at)), between, within, _waves(place + 0.5, _SIZE_WAVES)]
        return np.column_stack(columns), np.zeros(len(at))

    def covariance(self, shape: Array) -> Array:
        return np.ones(3 + len(_SIZE_WAVES))


@dataclass(frozen=True, eq=False)
class CovariateCurve(Relation):
    """How the true values bend away from a straight line in one covariate.

    Waves in the ranks follow the bulk, and are flat at the ends. Lines that start at knots and
    point outward follow the tails, and go on beyond the fitted rows.
    """

    column: int
    quantiles: Array

    @classmethod
    def of(cls, at: Positions, column: int) -> Self:
        levels = np.linspace(0, 1, _N_QUANTILES)
        return cls(None, column, np.unique(np.quantile(at.covariates[:, column], levels)))

    def design(self, at: Positions, shape: Array) -> tuple[Array, Array]:
        ranks = np.linspace(0, 1, len(self.quantiles))
        value = at.covariates[:, self.column]
        waves = _waves(np.interp(value, self.quantiles, ranks), _COVARIATE_WAVES)
        beyond = value[:, np.newaxis] - np.interp(_KNOTS, ranks, self.quantiles)
        tails = np.maximum(np.sign(_KNOTS - 0.5) * beyond, 0) / self.quantiles.std()
        return np.hstack([waves, _TAIL_SLOPE * tails]), np.zeros(len(at))

    def covariance(self, shape: Array) -> Array:
        return np.ones(len(_COVARIATE_WAVES) + len(_KNOTS))


DenseRelation = Slopes | SizeCurve | CovariateCurve
SparseRelation = Groups | Field | LatticeField


def distinct_sites(places: Array) -> Array:
    """Return the distinct complete rows of one or two coordinates, in sorted order."""
    keys = _as_complex(places)
    return np.unique(keys[~np.isnan(keys)]).view(float).reshape(-1, 2)[:, : places.shape[1]]


def _as_complex(places: Array) -> np.ndarray:
    return places[:, 0] + 1j * (places[:, 1] if places.shape[1] > 1 else 0)


def _indicators(position: Indices, n_columns: int) -> sparse.csr_array:
    """Return a matrix with a one at each row's position, and none where that is negative."""
    is_known = position >= 0
    starts = np.append(0, np.cumsum(is_known)).astype(np.int32)
    parts = np.ones(starts[-1]), position[is_known].astype(np.int32), starts
    return sparse.csr_array(parts, shape=(len(position), n_columns))


def _waves(place: Array, half_waves: Indices) -> Array:
    return np.cos(np.pi * np.outer(place, half_waves)) / half_waves**_WAVE_DECAY


def _step_and_extent(sites: Array) -> tuple[float, float]:
    sample = sites[spaced_positions(len(sites), min(len(sites), SUMMARY_ROWS))]
    nearest = KDTree(sites).query(sample, 2)[0][:, 1]
    extent = float(np.linalg.norm([*map(_extent, sites.T)]))
    return max(float(np.median(nearest)), _LEAST_STEP * extent / len(sites)), extent


def _extent(values: Array) -> float:
    return float(np.ptp(np.quantile(values, [_EXTENT_TAIL, 1 - _EXTENT_TAIL])))
