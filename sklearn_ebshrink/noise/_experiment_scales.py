"""How the spread of an experiment's true values follows the size of its standard errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from .._core.data.sampling import spaced_positions
from .._core.utils.arrays import Array, Indices
from .._stored import Stored

# Half of the prior weight says that the spread is the same in all experiments.
_POWERS = np.linspace(0, 1.2, 13)
_POWER_WEIGHTS = np.append(12.0, np.ones(12))
# The ratios of the true values' variance to the noise's that are integrated over.
_VARIANCE_RATIOS = np.geomspace(1e-2, 1e4, 25)
# Residuals are taken as Student's t with these degrees of freedom, so that few wild ones decide
# nothing. This many rows are enough for one power.
_DF, _N_ROWS = 4.0, 3000


@dataclass(frozen=True, eq=False)
class ExperimentScales(Stored):
    """A label's scale is ``(its geometric mean of sigma / typical_sigma)**power``."""

    typical_sigma: float = 1.0
    power: float = 0.0

    @staticmethod
    def of(residuals: Array, sigma: Array, label: Indices) -> ExperimentScales:
        """Return the posterior mean of the power, in which each label counts as one row."""
        sizes, n_labels = _log_sizes(sigma, label), label.max() + 1
        typical = float(np.exp(np.median(sizes)))
        order = np.lexsort([residuals, sigma, sizes])
        sample = order[spaced_positions(len(order), min(len(order), _N_ROWS))]
        x, noise = residuals[sample] / typical, (sigma[sample] / typical) ** 2
        logs = []
        for power in _POWERS:
            squared_scales = np.exp(2 * power * (sizes[sample] - np.log(typical)))
            precisions = 1 / (noise + np.outer(_VARIANCE_RATIOS, squared_scales))
            centers = precisions @ x / precisions.sum(axis=1)
            squares = precisions * (x - centers[:, np.newaxis]) ** 2
            densities = np.log(precisions) / 2 - (_DF + 1) / 2 * np.log1p(squares / _DF)
            logs.append(logsumexp(min(n_labels, len(x)) * densities.mean(axis=1)))
        return ExperimentScales(typical, float(softmax(logs + np.log(_POWER_WEIGHTS)) @ _POWERS))

    def __call__(self, sigma: Array, label: Indices) -> Array:
        """Return each row's scale, which is one if no row with its label has data."""
        sizes = _log_sizes(sigma, label) - np.log(self.typical_sigma)
        return np.exp(self.power * np.nan_to_num(sizes))


def _log_sizes(sigma: Array, label: Indices) -> Array:
    """Return for each row the mean log of the finite standard errors with its label."""
    is_known = (sigma > 0) & (sigma < np.inf)
    logs = np.log(np.where(is_known, sigma, 1))
    with np.errstate(invalid="ignore"):
        return (np.bincount(label, logs) / np.bincount(label, is_known))[label]
