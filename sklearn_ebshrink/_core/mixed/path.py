"""A stationary path through time for each series, solved by banded Cholesky factors.

Two values that lie ``t`` ranges apart have the correlation ``(1 + smoothness * t) * exp(-t)``.
That runs from an AR(1) process, at a smoothness of zero, to Matern's process of order 3/2 at one.
With a trend beside each value the path is a Markov process,

    d value = (trend - value) dt + sqrt(2 - 2 smoothness) dW
    d trend = -trend dt + sqrt(4 smoothness) dW'

so the precision of all states has three diagonals on each side of the main one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_solve_banded, cholesky_banded, lapack
from scipy.special import expit, gammainc

from ..utils.arrays import Array, Indices

# Times closer than this share of the usual gap are one.
_SAME_TIME = 1e-3
# A shorter step, in ranges, or a path with less roughness would lose the precision's digits.
_LEAST_STEP, _LEAST_SHARE = 1e-6, 1e-3
# After this many ranges, nothing is left of a state.
_FORGOTTEN = 700.0
_N_DIAGONALS = 4
# The step of central differences in a parameter of the shape.
DIFFERENCE = 1e-3


def correlation(distance: Array, shape: Array) -> Array:
    """Return the correlation at each distance, for a log range and a logit smoothness."""
    ranges = np.minimum(distance * np.exp(-shape[0]), _FORGOTTEN)
    return (1 + _smoothness(shape) * ranges) * np.exp(-ranges)


def _smoothness(shape: Array) -> float:
    return float(_LEAST_SHARE + (1 - 2 * _LEAST_SHARE) * expit(shape[1]))


@dataclass(frozen=True, eq=False)
class Nodes:
    """The distinct times of each series, in order."""

    of_row: Indices
    gaps: Array  # the distinct ones. Between two series it is infinite.
    gap_before: Indices  # of each node, and last an infinite one that follows all

    @classmethod
    def of(cls, series: Indices, time: Array) -> Self:
        """`time` counts usual gaps. A row whose time is NaN is tied to no other."""
        order = np.lexsort([time, series])
        steps = np.diff(time[order], prepend=np.nan)
        steps[np.isnan(steps) | (np.diff(series[order], prepend=-1) != 0)] = np.inf
        is_new = steps > _SAME_TIME
        of_row = np.empty(len(order), np.intp)
        of_row[order] = np.cumsum(is_new) - 1
        return cls(of_row, *np.unique(np.append(steps[is_new], np.inf), return_inverse=True))

    def __len__(self) -> int:
        return len(self.gap_before) - 1


@dataclass(frozen=True, eq=False)
class Path:
    """Each row gets its `loading` times the value at its node, whose variance is one."""

    nodes: Nodes
    loading: Array
    shape: Array

    def design(self) -> sparse.csr_array:
        """Return the rows' weights on the states, in which values and trends alternate."""
        n_rows = len(self.loading)
        entries = self.loading, 2 * self.nodes.of_row, np.arange(n_rows + 1)
        return sparse.csr_array(entries, shape=(n_rows, 2 * len(self.nodes)))

    def precision(self) -> Array:
        """Return the prior precision of the states, in LAPACK's lower band storage.

        With the transition ``A`` into a node and the covariance ``Q`` of its innovation, it is the
        quadratic form ``sum((s[t] - A s[t - 1])' inv(Q) (s[t] - A s[t - 1]))``.
        """
        transition, innovation = self._steps()
        arriving = np.linalg.inv(innovation)
        coupling = -arriving @ transition
        leaving = -transition.swapaxes(1, 2) @ coupling
        own = _band_columns(arriving, np.zeros_like(arriving))
        band = own.take(self.nodes.gap_before[:-1], axis=0)
        band += _band_columns(leaving, coupling).take(self.nodes.gap_before[1:], axis=0)
        return band.reshape(-1, _N_DIAGONALS).T

    def log_determinant(self) -> float:
        """Return that of the prior covariance of the states."""
        return float(np.log(np.linalg.det(self._steps()[1]))[self.nodes.gap_before[:-1]].sum())

    def sample(self, n_draws: int, random: np.random.Generator) -> Array:
        """Return a column of the rows' values for each draw from the prior."""
        factor = _cholesky(self.precision())
        noise = random.standard_normal((n_draws, factor.shape[1])).T
        return self.design() @ lapack.dtbtrs(factor, noise, uplo="L", trans="T")[0]

    def _steps(self) -> tuple[Array, Array]:
        """Return the transition matrix and the innovation's covariance over each distinct gap."""
        step = np.clip(self.nodes.gaps * np.exp(-self.shape[0]), _LEAST_STEP, _FORGOTTEN)
        rough, smooth = 2 - 2 * _smoothness(self.shape), 4 * _smoothness(self.shape)
        # The integrals of exp(-2 s) times 1, s and s**2, from zero to the step.
        flat, linear, square = gammainc([[1], [2], [3]], 2 * step) / [[2], [4], [4]]
        decay = np.exp(-step) * (step < _FORGOTTEN)
        transition = np.array([[decay, decay * step], [0 * step, decay]])
        innovation = np.array(
            [[rough * flat + smooth * square, smooth * linear], [smooth * linear, smooth * flat]]
        )
        return np.moveaxis(transition, -1, 0), np.moveaxis(innovation, -1, 0)


class PathPosterior:
    """The posterior of a path's states, given rows with these `weights` and no other term."""

    def __init__(self, path: Path, weights: Array) -> None:
        self.path, self.weights, self.design = path, weights, path.design()
        self._information = np.bincount(path.nodes.of_row, weights * path.loading**2)
        self._factor = _cholesky(self._precision(path))

    def states(self, columns: Array) -> Array:
        """Return the posterior means of the states, for each column of observations."""
        right = self.design.T @ (self.weights[:, np.newaxis] * columns)
        return cho_solve_banded((self._factor, True), right, check_finite=False)

    def variance(self) -> Array:
        """Return the posterior variance of each row's value.

        A node's precision is the sum of what eliminating the earlier nodes leaves, and of what
        eliminating the later ones leaves, less its own block, which both hold.
        """
        band = self._precision(self.path)
        mirrored = np.zeros_like(band)
        for offset, diagonal in enumerate(band):
            mirrored[offset, : max(len(diagonal) - offset, 0)] = diagonal[::-1][offset:]
        forward = _diagonal_blocks(self._factor)
        backward = _diagonal_blocks(_cholesky(mirrored))[::-1, ::-1]
        value, mixed, trend = forward + backward - [band[0, ::2], band[1, ::2], band[0, 1::2]]
        return self.path.loading**2 / (value - mixed**2 / trend)[self.path.nodes.of_row]

    def shape_derivatives(self, states: Array, products: Array) -> tuple[Array, Array]:
        """Return the log-likelihood's gradient in the shape, and ``dV @ r`` for each parameter.

        With the prior precision ``Q``, the gradient is ``-(d log det V + trace(dQ S)) / 2``. Here
        ``V`` is the rows' covariance under this term and the noise, and `products` is the band of
        ``S``: the second moments of the states that the data and the other terms' errors give.
        """
        prior_factor, gradient, directions = _cholesky(self.path.precision()), [], []
        for step in DIFFERENCE * np.eye(len(self.path.shape)):
            above, below = (replace(self.path, shape=self.path.shape + s) for s in (step, -step))
            change = (above.precision() - below.precision()) / (2 * DIFFERENCE)
            slope = (self._log_determinant(above) - self._log_determinant(below)) / (2 * DIFFERENCE)
            trace = 2 * np.sum(change * products) - change[0] @ products[0]
            gradient.append(-(slope + trace) / 2)
            moved = blas.dsbmv(_N_DIAGONALS - 1, -1.0, change, states, lower=1)
            directions.append(self.design @ cho_solve_banded((prior_factor, True), moved))
        return np.array(gradient), np.transpose(directions)

    def _precision(self, path: Path) -> Array:
        band = path.precision()
        band[0, ::2] += self._information
        return band

    def _log_determinant(self, path: Path) -> float:
        return 2 * np.log(_cholesky(self._precision(path))[0]).sum() + path.log_determinant()


def band_of_products(states: Array) -> Array:
    """Return the band of ``states @ states.T``, stored as the precision is."""
    band = np.zeros((_N_DIAGONALS, len(states)))
    for offset in range(min(_N_DIAGONALS, len(states))):
        length = len(states) - offset
        band[offset, :length] = np.einsum("ij,ij->i", states[offset:], states[:length])
    return band


def _band_columns(diagonal: Array, below: Array) -> Array:
    """Return the band's two columns for a node, from its own 2 by 2 block and the one below."""
    value = [diagonal[:, 0, 0], diagonal[:, 1, 0], below[:, 0, 0], below[:, 1, 0]]
    trend = [diagonal[:, 1, 1], below[:, 0, 1], below[:, 1, 1], np.zeros(len(below))]
    return np.column_stack([*value, *trend])


def _cholesky(band: Array) -> Array:
    return cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)


def _diagonal_blocks(factor: Array) -> Array:
    """Return the three entries of ``L @ L.T``, for each 2 by 2 block on a factor's diagonal."""
    first, mixed, second = factor[0, ::2], factor[1, ::2], factor[0, 1::2]
    return np.array([first**2, first * mixed, mixed**2 + second**2])
