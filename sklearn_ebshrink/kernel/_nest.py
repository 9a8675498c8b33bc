"""NEST: a kernel in `x` and in sigma."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.data.cells import Resolution
from .._core.data.rows import Rows, is_noisy
from .._core.data.units import Training
from .._core.smoothing.bandwidths import plane_choices
from .._core.smoothing.density import KernelDensity, grid_log_derivatives, search_resolution
from .._core.tuning.search import Grid
from .._core.utils.arrays import Array, as_floats
from .._core.utils.parameters import Tunable, check_option
from ._base import BaseTweedie, TweedieRule, kernel_docs


@kernel_docs
class NEST(BaseTweedie):
    """Nonparametric Empirical Bayes Smoothing Tweedie.

    The estimate is ``x + sigma**2 * f'(x) / f(x)``, where ``f`` is a kernel estimate of the
    density of `x` among rows with a similar sigma. It assumes no shape for the prior, and the
    prior may change with sigma.

    Parameters
    ----------
    bandwidth : "auto", float or list of float, default="auto"
        Width of each row's kernel in `x`, as a multiple of that row's sigma.
    sigma_bandwidth : "auto", float or list of float, default="auto"
        Width of the kernel in sigma, in the units of sigma.
    %(kernel_parameters)s
    %(search_parameters)s

    Attributes
    ----------
    %(kernel_attributes)s
    sigma_bandwidth_ : float
        The sigma bandwidth in use.
    %(search_attributes)s
    %(shrinker_attributes)s

    See Also
    --------
    PooledTweedie : One density for all sigmas.
    NPMLE : Fits the prior instead of the density, and has a posterior.

    References
    ----------
    Fu, Sun and James (2020), "Nonparametric empirical Bayes estimation on heterogeneous data".

    Examples
    --------
    >>> from sklearn_ebshrink import NEST
    >>> from sklearn_ebshrink.datasets import make_nest
    >>> X, mu, _ = make_nest(2000, prior="two_point", random_state=0)
    >>> shrunk = NEST().fit(X).predict(X)
    >>> bool(((shrunk - mu) ** 2).mean() < 0.6 * ((X[:, 0] - mu) ** 2).mean())
    True
    """

    _mean_follows_sigma = True

    def __init__(
        self,
        bandwidth: Tunable = "auto",
        sigma_bandwidth: Tunable = "auto",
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
        super().__init__(
            bandwidth,
            algorithm=algorithm,
            clip=clip,
            preserve_sign=preserve_sign,
            se_penalty=se_penalty,
            cv=cv,
            n_jobs=n_jobs,
            verbose=verbose,
            random_state=random_state,
        )
        self.sigma_bandwidth = sigma_bandwidth

    def _choices(self, data: Training) -> dict[str, Any]:
        return plane_choices(self.bandwidth, self.sigma_bandwidth, data.rows, abs(data.units.scale))

    def _smoother(self, data: Training) -> _PlaneSmoother:
        return _PlaneSmoother(abs(data.units.scale))

    def marginal_density(self, X: ArrayLike) -> Array:
        """Return the fitted density of `x` given sigma.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points ``(x, sigma)``.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN for rows with NaN, or with zero or infinite sigma.
        """
        rows, units = self._read(X), self.rule_.units
        noisy, log_density = is_noisy(rows), np.full(len(rows), np.nan)
        log_density[noisy] = self._density.log_density(units.standardize(rows[noisy]))
        return np.exp(log_density) / abs(units.scale)

    def selection_bias(self, threshold: ArrayLike, sigma: ArrayLike, side: str = "above") -> Array:
        """Return the mean of ``x - mu`` among rows selected for passing a threshold.

        For ``x > t`` this is ``sigma**2 * f(t) / (1 - F(t))``, Theorem 3 of the paper.

        Parameters
        ----------
        threshold, sigma : float or array-like
            The threshold on `x`, and the standard error. They are broadcast together.
        side : {"above", "below"}, default="above"
            Which rows are selected.

        Returns
        -------
        float or ndarray
            The bias of the raw `x`: positive above a threshold, negative below.
        """
        check_is_fitted(self, "rule_")
        check_option("side", side, ("above", "below"))
        at, noise = np.broadcast_arrays(as_floats(threshold), as_floats(sigma))
        if not (np.isfinite(at) & np.isfinite(noise) & (noise >= 0)).all():
            raise ValueError("threshold must be finite, and sigma finite and non-negative.")
        units = self.rule_.units
        points = units.standardize(Rows.plain(at.ravel(), noise.ravel()))
        # Standard units may be the mirror image of the user's.
        tail = 1 if (side == "above") == (units.scale > 0) else -1
        log_hazard = self._density.log_density(points) - self._density.log_density(
            points, tail=tail
        )
        return (tail * units.scale * points.sigma**2 * np.exp(log_hazard)).reshape(at.shape)[()]

    @property
    def _density(self) -> KernelDensity:
        return cast(KernelDensity, cast(TweedieRule, self.rule_.standard).density)


@dataclass(frozen=True)
class _PlaneSmoother:
    sigma_unit: float  # `sigma_bandwidth` comes in the user's units

    def fit(self, rows: Rows, binned: bool, **setting: Any) -> KernelDensity:
        sigma_bandwidth = setting["sigma_bandwidth"] / self.sigma_unit
        return KernelDensity.fit(rows, setting["bandwidth"], sigma_bandwidth, binned)

    def log_derivatives(self, train: Rows, test: Rows, grid: Grid) -> tuple[Array, Array]:
        return grid_log_derivatives(train, test, *self._standard(grid))

    def resolution(self, choices: dict[str, Any]) -> Resolution:
        return search_resolution(*self._standard(choices))

    def _standard(self, choices: dict[str, Any]) -> tuple[list[float], list[float]]:
        sigma_bandwidths = np.atleast_1d(choices["sigma_bandwidth"]) / self.sigma_unit
        return np.atleast_1d(choices["bandwidth"]).tolist(), sigma_bandwidths.tolist()
