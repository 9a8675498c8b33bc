"""Empirical Bayes shrinkage of noisy estimates, as scikit-learn estimators."""

from . import datasets, exceptions, metrics
from ._core.base import BaseShrinker
from ._core.prior import MixturePrior
from .kernel import NEST

__version__ = "0.1.0"

__all__ = ["NEST", "BaseShrinker", "MixturePrior", "datasets", "exceptions", "metrics"]
