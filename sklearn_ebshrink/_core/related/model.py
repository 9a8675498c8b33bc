"""The sparse Gaussian model ``x = design @ effects + own part + noise``, fitted by REML.

Effects are independent, and come in blocks that share a variance. Only products with the design
are needed: equations are solved by conjugate gradients, and traces and variances come from random
probes. So time and memory are linear in the entries of the design.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..utils.arrays import Array, Indices, slices
from ..utils.parallel import in_threads
from ..utils.progress import tick

# REML stops after this many steps, or when the log-likelihood would gain less than this.
_MAX_STEPS, _LEAST_GAIN = 25, 0.001
# The effects of counts have settled when a step moves them by this share of their variance.
_SETTLED = 0.01
# No step changes a parameter by more than this. That limit halves whenever a step turns
# back, so that the steps settle even where the probes blur the slope.
_LONGEST_STEP = 2.0
# The own part keeps this share of the usual noise, and this one of the effects' variance. Otherwise
# exact rows would make the equations singular.
_LEAST_OWN_SHARES = 1e-4, 1e-9
# Conjugate gradients stop at this share of the right-hand side. Draws can do with less, but a
# trace that is split between blocks cannot.
_TOLERANCE, _DRAW_TOLERANCE, _MAX_ITERATIONS = 1e-3, 4e-3, 500
# Probes and draws number this many products with an entry of the design, within these limits.
_PROBE_WORK, _N_PROBES = 1e6, (4, 64)
_DRAW_WORK, _N_DRAWS = 2e7, (24, 200)
# Entries of a block of rows by draws.
_BLOCK_ENTRIES = 2**23
# Up to this many entries to a row, it pays to form the normal equations.
_FEW_ENTRIES = 9
# Products with this many terms take longer than a thread does to start.
_THREAD_WORK = 1e6
_DIFFERENCE = 1e-4

# The weighted design's transpose; and of its product with the design, the diagonal and maybe all.
Products = tuple[Any, Any, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """A row's variance about the effects is ``noise + own variance * share``."""

    design: sparse.csr_array
    block: Indices  # of each effect
    x: Array
    noise: Array
    share: Array | float = 1.0
    # The degrees of freedom and the sum of squares of further residuals, with the own variance.
    residual_df: float = 0.0
    residual_squares: float = 0.0

    def products(self, weights: Array) -> Products:
        entries = self.design.data * np.repeat(weights, np.diff(self.design.indptr))
        parts = entries, self.design.indices, self.design.indptr
        weighted = sparse.csr_array(parts, self.design.shape).T
        diagonal = np.bincount(self.design.indices, entries * self.design.data, len(self.block))
        pays = self.design.nnz <= _FEW_ENTRIES * len(weights)
        return weighted, diagonal, weighted.tocsr() @ self.design if pays else None

    @cached_property
    def noiseless_products(self) -> Products:
        """Without noise, the own variance only scales the weights."""
        return self.products(np.ones(len(self.x)) / self.share)


@dataclass(frozen=True, eq=False)
class Variances:
    """The log variance of each block, and last of the own part, as a function of parameters.

    The parameters have normal priors, which are flat where `precision` is zero.
    """

    logs: Callable[[Array], Array]
    mean: Array
    precision: Array

    def at(self, parameters: Array) -> Array:
        return np.exp(self.logs(parameters))

    def jacobian(self, parameters: Array) -> Array:
        moved = [self.logs(parameters + step) for step in _DIFFERENCE * np.eye(len(parameters))]
        return np.transpose(moved - self.logs(parameters)) / _DIFFERENCE


# Takes the rows' fitted values, with their own parts, and gives them new values and noise.
Renew = Callable[[Array], tuple[Array, Array]]


class Equations:
    """Henderson's mixed-model equations at given variances."""

    def __init__(self, problem: Problem, variances: Array) -> None:
        self.design, self.prior = problem.design, 1 / variances[problem.block]
        self.weights = 1 / (problem.noise + variances[-1] * problem.share)
        if problem.noise.any():
            products: Any = problem.products(self.weights)
        else:
            unit = problem.noiseless_products
            products = [None if each is None else each / variances[-1] for each in unit]
        self.weighted, self.information, self.gram = products

    def solve(self, right: Array, tolerance: float, start: Array | None = None) -> Array:
        """Each column is solved by itself, so two threads can take half of them each."""
        n_columns = right.shape[1]
        if (
            n_columns < 2
            or (self.design if self.gram is None else self.gram).nnz * n_columns < _THREAD_WORK
        ):
            return self._conjugate_gradients(right, tolerance, start)

        def solve(half: slice) -> Array:
            first = None if start is None else start[:, half]
            return self._conjugate_gradients(right[:, half].copy(), tolerance, first)

        return np.hstack(in_threads(solve, slices(n_columns, -(-n_columns // 2))))

    def _conjugate_gradients(self, right: Array, tolerance: float, start: Array | None) -> Array:
        """They are preconditioned by the diagonal."""
        inverse = 1 / (self.information + self.prior)[:, np.newaxis]
        # Noise alone gives a size of about one for each effect, and a strong signal far more.
        goal = tolerance**2 * np.minimum(_inner(right, inverse * right), len(right))
        solution = np.zeros(right.shape) if start is None else start.copy()
        residual = right.copy() if start is None else right - self.times(start)
        direction = inverse * residual
        size = _inner(residual, direction)
        for _ in range(_MAX_ITERATIONS):
            if not (is_open := size > goal).any():
                break
            image = self.times(direction)
            step = np.divide(size, _inner(direction, image), out=0 * size, where=is_open)
            solution += step * direction
            residual -= step * image
            last, size = size, _inner(residual, scaled := inverse * residual)
            direction *= np.divide(size, last, out=0 * size, where=is_open)
            direction += scaled
        return solution

    def times(self, columns: Array) -> Array:
        image = (
            self.weighted @ (self.design @ columns) if self.gram is None else self.gram @ columns
        )
        image += self.prior[:, np.newaxis] * columns
        return image


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)


def _signs(random: np.random.Generator, *shape: int) -> Array:
    return random.integers(2, size=shape, dtype=np.int8) * 2.0 - 1


def fit_variances(
    problem: Problem,
    variances: Variances,
    start: Array,
    renew: Renew | None = None,
) -> tuple[Problem, Array, Array, Array]:
    """Newton's method with the average information.

    Return the last problem, and the parameters, the variances and the effects.

    `renew` is called after each step, for a likelihood that is only locally normal.
    """
    n_probes = int(np.clip(_PROBE_WORK / max(problem.design.nnz, 1), *_N_PROBES))
    signs = _signs(np.random.default_rng(0), len(problem.x), n_probes)
    parameters, limit, last_step = start, _LONGEST_STEP, 0 * start
    effects: Array = np.zeros((len(problem.block), 1))
    standard = np.zeros((len(problem.block), n_probes))
    moves: Array | None = None
    # Fewer probes blur the slope, and smaller gains would only follow that.
    least_gain = _LEAST_GAIN * (_N_PROBES[1] / n_probes) ** 2
    for n_steps in range(_MAX_STEPS):
        tick(f"step {n_steps + 1} in fitting the variances")
        equations = Equations(problem, values := _floored(variances.at(parameters), problem))
        previous = effects
        effects = equations.solve(equations.weighted @ problem.x[:, None], _TOLERANCE, effects)
        probes = signs / np.sqrt(equations.weights)[:, np.newaxis]
        # The last solution is brought to the new scale. The solver would not see it as wrong where
        # levels and intercept cancel.
        unit = (np.sqrt(equations.information) / (equations.information + equations.prior))[:, None]
        solved = equations.solve(right := equations.weighted @ probes, _TOLERANCE, unit * standard)
        standard = solved / np.where(unit > 0, unit, 1)
        slope = _slope(problem, equations, values, effects[:, 0], probes, right, solved)
        jacobian = variances.jacobian(parameters)
        slope = slope @ jacobian - variances.precision * (parameters - variances.mean)
        information, moves = _information(
            problem, equations, values, effects[:, 0], jacobian, moves
        )
        step = _limited_step(information + np.diag(variances.precision), slope, limit)
        change = effects[:, 0] - previous[:, 0]
        is_settled = renew is None or equations.information @ change**2 < _SETTLED * len(change)
        if renew:
            residuals = problem.x - problem.design @ effects[:, 0]
            x, noise = renew(problem.x - problem.noise * equations.weights * residuals)
            problem = replace(problem, x=x, noise=noise)
        if step @ slope < 2 * least_gain and is_settled:
            break
        limit /= 2 if step @ information @ last_step < 0 and np.abs(step).max() > limit / 2 else 1
        parameters, last_step = parameters + step, step
    if renew:
        equations = Equations(problem, values)
        effects = equations.solve(equations.weighted @ problem.x[:, None], _TOLERANCE, effects)
    return problem, parameters, values, effects[:, 0]


def _floored(variances: Array, problem: Problem) -> Array:
    """The first block holds the fixed effects, whose variance only stands for a flat prior."""
    floor = np.dot(_LEAST_OWN_SHARES, [np.median(problem.noise), variances[1:-1].sum()])
    return np.append(variances[:-1], variances[-1] + floor)


def _slope(
    problem: Problem,
    equations: Equations,
    variances: Array,
    effects: Array,
    probes: Array,
    right: Array,
    solved: Array,
) -> Array:
    """That of the restricted log-likelihood, in each log variance."""

    def by_block(values: Array) -> Array:
        return np.bincount(problem.block, values, len(variances) - 1).astype(float)

    # The effective number of effects in each block. What the probes give for the diagonal alone is
    # known, which takes most of their luck out.
    diagonal = equations.information + equations.prior
    seen, expected = (
        by_block(each / diagonal) for each in ((right**2).mean(axis=1), equations.information)
    )
    raw = by_block((right * solved).mean(axis=1))
    counts = raw * np.divide(expected, seen, out=np.ones(len(seen)), where=seen > 0)
    own = variances[-1] * problem.share * equations.weights
    leverage = equations.weights * np.einsum("ij,ij->i", probes, problem.design @ solved)
    used = own @ leverage / probes.shape[1] * counts.sum() / raw.sum()
    squares = own @ (equations.weights * (problem.x - problem.design @ effects) ** 2)
    in_own = squares + problem.residual_squares / variances[-1] - problem.residual_df
    return np.append(by_block(equations.prior * effects**2) - counts, in_own - own.sum() + used) / 2


def _information(
    problem: Problem,
    equations: Equations,
    variances: Array,
    effects: Array,
    jacobian: Array,
    start: Array | None,
) -> tuple[Array, Array]:
    """The average of the observed and the expected information of the parameters.

    Also return the solution of its equations, from which the next step can `start`.
    """
    own = variances[-1] * problem.share * equations.weights * (problem.x - problem.design @ effects)
    parts = problem.design @ (effects[:, np.newaxis] * jacobian[problem.block])
    parts += np.outer(own, jacobian[-1])
    right = equations.weighted @ parts
    solved = equations.solve(right, _TOLERANCE, start)
    # In this form, the error of the solution enters squared.
    explained = solved.T @ (2 * right - equations.times(solved))
    information = (parts.T * equations.weights) @ parts - (explained + explained.T) / 2
    information += problem.residual_squares / variances[-1] * np.outer(jacobian[-1], jacobian[-1])
    return information / 2, solved


def _limited_step(information: Array, slope: Array, limit: float) -> Array:
    """Damped until no parameter moves by more than `limit`."""
    values, vectors = np.linalg.eigh(information)
    values, damping = np.maximum(values, 0), _LEAST_GAIN
    while np.abs(step := vectors @ (slope @ vectors / (values + damping))).max() > limit:
        damping *= 2
    return step


def posterior_errors(problem: Problem, variances: Array) -> tuple[Array, Array]:
    """Draws of the effects less their means, and the odds of each row's leverage."""
    equations, random = Equations(problem, variances), np.random.default_rng(0)
    n_rows, n_effects = problem.design.shape
    n_draws = int(np.clip(_DRAW_WORK / max(problem.design.nnz, 1), *_N_DRAWS))
    draws, sums = np.empty((n_effects, n_draws), np.float32), np.zeros((2, n_rows))
    for block in slices(n_draws, max(_BLOCK_ENTRIES // max(n_rows, n_effects), 1)):
        # The error of the estimates on a simulated table has the posterior's covariance.
        size = block.stop - block.start
        noise = _signs(random, n_rows, size) / np.sqrt(equations.weights)[:, np.newaxis]
        right = np.sqrt(equations.prior)[:, np.newaxis] * _signs(random, n_effects, size)
        right += equations.weighted @ noise
        draws[:, block] = solved = equations.solve(right, _DRAW_TOLERANCE)
        errors = problem.design @ solved
        noise -= errors
        sums += [np.einsum("ij,ij->i", each, each) for each in (errors, noise)]
    return draws, sums[0] / sums[1]
