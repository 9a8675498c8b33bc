"""A plot that checks the fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d
from sklearn.base import clone
from sklearn.model_selection import KFold

from .._core.data.rows import is_noisy
from .._core.data.sampling import spaced_positions
from .._core.data.table import take_rows
from .._core.findings import deferred_warnings
from .._core.utils.arrays import Array
from .._core.utils.parameters import check_number
from ..noise import MeansRule, SharedControlShrinker, StabilizedShrinker, TruncatedShrinker
from ._base import BLUE, GREY, ORANGE, Display, normal_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_FOLDS, _LEAST_ROWS = 5, 10
# The lines follow up to this many bins of sigma, each with at least this many rows.
_N_BINS, _BIN_ROWS = 12, 25
# Where the rule hardly shrinks, its mean slope may come out as zero or less by chance.
_LEAST_SLOPE = 1e-12


class ResidualDisplay(Display):
    """Held-out standardised residuals against sigma, with their mean and spread.

    If the model is right, the mean is 0 and the standard deviation 1 at every sigma. A mean that
    drifts suggests a sigma that was computed from `x`. A band that is too narrow means that sigma
    is overstated. A sigma that is too small cannot be told from signal, so few replicates hardly
    show.

    Parameters
    ----------
    sigma, residuals : ndarray of shape (n_points,)
        The points to draw.
    """

    def __init__(self, sigma: Array, residuals: Array) -> None:
        self.sigma, self.residuals = sigma, residuals

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, *, max_points: int = 5000, ax: Axes | None = None
    ) -> Self:
        """Refit a fitted shrinker on five folds of `X`, or of `max_points` of its rows.

        A residual is ``(x - shrunk) / sigma``. By Stein's identity its variance is one less the
        rule's slope, on average over rows of like sigma, and it is divided by the root of that.
        """
        check_number("max_points", max_points, at_least=_LEAST_ROWS, integer=True)
        model, X = normal_means(estimator, X)
        if isinstance(model, SharedControlShrinker | TruncatedShrinker):
            raise ValueError(f"This plot is not built for the noise of {type(model).__name__}.")
        usable = np.flatnonzero(is_noisy(model._read(X)))
        if len(usable) < _LEAST_ROWS:
            raise ValueError(f"This plot needs {_LEAST_ROWS} usable rows, but X has {len(usable)}.")
        if len(usable) > max_points:
            usable = usable[spaced_positions(len(usable), max_points)]
        splits = KFold(_N_FOLDS, shuffle=True, random_state=0).split(usable)
        terms = np.hstack([_held_out(model, X, usable[a], usable[b]) for a, b in splits])
        sigma, shift, slope = terms[:, np.argsort(terms[0], kind="stable")]
        # On the log scale of sigma the slope changes slowly, even across orders of magnitude.
        window = max(len(sigma) // _N_BINS, _BIN_ROWS)
        variance = np.maximum(uniform_filter1d(-slope, window, mode="reflect"), _LEAST_SLOPE)
        return cls(sigma, -shift / sigma / np.sqrt(variance)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        ax.plot(self.sigma, self.residuals, ".", color="0.72", markersize=4, zorder=0)
        for level in (-1, 0, 1):
            ax.axhline(level, color=GREY, linewidth=1, linestyle=":")
        n_bins = int(np.clip(len(self.sigma) // _BIN_ROWS, 1, _N_BINS))
        bins = np.array_split(np.argsort(self.sigma, kind="stable"), n_bins)
        places = [np.median(self.sigma[rows]) for rows in bins]
        mean, sd = (np.array([f(self.residuals[rows]) for rows in bins]) for f in (np.mean, np.std))
        ax.plot(places, mean, "o-", color=BLUE, label="Mean")
        ax.plot(places, mean + sd, "s--", color=ORANGE, label="± standard deviation")
        ax.plot(places, mean - sd, "s--", color=ORANGE)
        reach = max(4.0, 1.1 * np.max(np.abs(mean) + sd))
        ax.set(
            xlabel="Standard error",
            ylabel="Held-out standardised residual",
            xscale="log" if self.sigma.max() > 10 * self.sigma.min() else "linear",
            ylim=(-reach, reach),
        )
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _held_out(model: Any, X: Any, train: np.ndarray, test: np.ndarray) -> Array:
    """Sigma, the shift and its slope."""
    model = clone(model)
    if "cv" in model.get_params(deep=False) and not isinstance(model.cv, int):
        model.set_params(cv=_N_FOLDS)  # given splits count the rows of the whole table
    with deferred_warnings():  # the user has seen them
        model.fit(take_rows(X, train))
    rows = model._read(take_rows(X, test))
    rows = rows[is_noisy(rows)]
    if not isinstance(model, StabilizedShrinker):
        return np.array([rows.sigma, *model.rule_.shift(rows)])
    rule, units = model.rule_.standard, model.rule_.units
    if isinstance(rule, MeansRule):  # its last pooled candidate has a sigma for each group
        sigma = rule.pooled[-1].plain_rows(units.standardize(rows)).sigma * abs(units.scale)
        return np.array([sigma, *model.rule_.shift(rows)])
    rows = rule.stable_rows(rows)  # this noise model holds on its own scale
    return np.array([rows.sigma, *model.shrinker_.rule_.shift(rows)])
