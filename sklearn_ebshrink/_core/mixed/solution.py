"""Each row's posterior under all terms, and its prediction from the other rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..utils.arrays import Array
from .local import Errors, LocalModel, Split, row_products
from .shared import Design, SharedPosterior

# Rounding leaves about this much of one, less a row's leverage.
_LEAST_FREEDOM = 1e-13


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    weights: Array
    shared: SharedPosterior
    split: Split  # of `x` less the shared effects, as one column
    errors: Errors
    fixed_covariance: Array  # of each row's fixed effects with the sum of all its terms

    @classmethod
    def of(
        cls,
        x: Array,
        local: LocalModel,
        design: Design,
        shared: SharedPosterior,
        n_fixed: int = 0,
        probes: Array | None = None,
    ) -> Self:
        """Add the error of the shared effects to that of the local terms.

        The first `n_fixed` effects are the fixed ones. If the root is random, it comes with the
        `probes` of :class:`IterativeSolver`.
        """
        errors, fixed, rest = local.errors.copy(), np.zeros(len(x)), np.zeros(len(x))
        whole = design.narrowed(shared.root) if probes is None and shared.root.size else shared.root
        for batch in design.batches(whole.shape[1]) if whole.size else ():
            root = whole[:, batch]
            errors.add(split := local.split(design @ root))
            if n_fixed:
                fixed += row_products(design.dense[:, :n_fixed] @ root[:n_fixed], split.residuals)
            if probes is not None:
                left = probes[:, batch] - np.sqrt(local.weights)[:, np.newaxis] * split.residuals
                rest += row_products(left, left)
        if probes is not None:
            # What the shared effects take of a probe and what they leave have a known sum of
            # variances. Dividing by its estimate keeps each leverage below one.
            added, freedom = (
                errors.total - local.errors.total,
                1 - local.weights * local.errors.total,
            )
            errors.total = local.errors.total + added * freedom / (local.weights * added + rest)
        split = local.split((x - design @ shared.means)[:, np.newaxis])
        return cls(x, local.weights, shared, split, errors, fixed)

    @property
    def residuals(self) -> Array:
        return self.split.residuals[:, 0]

    @property
    def freedom(self) -> Array:
        """One less each row's leverage."""
        return np.maximum(1 - self.weights * self.errors.total, _LEAST_FREEDOM)

    def from_other_rows(self) -> tuple[Array, Array]:
        """Return the mean and the variance of the sum of each row's terms, had it been left out.

        With the leverage ``h``, both the residual and the variance grow by ``1 / (1 - h)``.
        """
        freedom = self.freedom
        return self.x - self.residuals / freedom, np.maximum(self.errors.total, 0) / freedom
