"""What a likelihood gives the mixed model: normal working rows on the scale of its link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..data.sampling import robust_sd
from ..utils.arrays import Array, Indices, Mask


class Working(NamedTuple):
    x: Array
    noise: Array  # the variance of `x`


class Observations(Protocol):
    """Rows that all carry information."""

    def __getitem__(self, rows: Indices | Mask) -> Self: ...

    def origin_and_variance(self) -> tuple[float, float]:
        """Return a typical true value on the scale of the link, and a rough variance about it."""

    def start(self) -> Working:
        """Return working rows from each row alone."""

    def renewed(self, last: Working, mean: Array, variance: Array) -> tuple[Working, Array]:
        """Return better working rows, where the true values have these normal priors.

        Also return how far each row lies from its prior, as a squared z-score.
        """


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates with normal noise, or with Student's t on `df` degrees of freedom."""

    x: Array
    sigma: Array
    df: Array | None = None

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(
            self.x[rows], self.sigma[rows], None if self.df is None else self.df[rows]
        )

    def origin_and_variance(self) -> tuple[float, float]:
        variance = robust_sd(self.x) ** 2 + np.median(self.sigma) ** 2
        return float(np.median(self.x)), float(variance or self.sigma.max() ** 2)

    def start(self) -> Working:
        return Working(self.x, self.sigma**2)

    def renewed(self, last: Working, mean: Array, variance: Array) -> tuple[Working, Array]:
        """Take the EM step ``(df s**2 + E[e**2]) / (df + 1)`` for a t error's variance."""
        noise, squares = last.noise, (self.x - mean) ** 2
        if self.df is not None:
            share = noise / (noise + variance)
            noise = (self.df * self.sigma**2 + share**2 * squares + share * variance) / (
                self.df + 1
            )
        return Working(self.x, noise), squares / (noise + variance)
