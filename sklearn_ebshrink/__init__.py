"""Empirical Bayes shrinkage of noisy estimates, as scikit-learn estimators."""

from . import _stored, datasets, decisions, exceptions, metrics, plot, preprocessing
from ._core.base.rule import Rule
from ._core.base.shrinker import BaseShrinker
from ._core.data.rows import Rows, Units
from ._core.likelihoods.base import Likelihood, Training
from ._core.mixtures.prior import MixturePrior
from ._core.posteriors.posterior import Posterior
from .counts import AutoCountShrinker, CountNPMLE, ExponentialFamilyNEST
from .ensemble import AutoShrinker, RegressorShrinker
from .groups import ShrinkageEncoder
from .kernel import NEST, BrownGreenshtein, GroupedTweedie, PooledTweedie, ScaledTweedie
from .linear import (
    DummyShrinker,
    FayHerriot,
    GroupLinear,
    JamesStein,
    MinimaxBayes,
    MonotoneSURE,
    ParametricSURE,
    Steinized,
)
from .noise import ModeratedShrinker, SharedControlShrinker, StabilizedShrinker, TruncatedShrinker
from .priors import CLOSE, NPMLE, AdaptiveShrinkage, SpikeSlab, WeightedNPMLE
from .tables import TableShrinker, shrink
from .vectors import VectorPrior, VectorShrinker, multivariate_tweedie

__version__ = "0.2.0"

__all__ = [
    "CLOSE",
    "NEST",
    "NPMLE",
    "AdaptiveShrinkage",
    "AutoCountShrinker",
    "AutoShrinker",
    "BaseShrinker",
    "BrownGreenshtein",
    "CountNPMLE",
    "DummyShrinker",
    "ExponentialFamilyNEST",
    "FayHerriot",
    "GroupLinear",
    "GroupedTweedie",
    "JamesStein",
    "Likelihood",
    "MinimaxBayes",
    "MixturePrior",
    "ModeratedShrinker",
    "MonotoneSURE",
    "ParametricSURE",
    "PooledTweedie",
    "Posterior",
    "RegressorShrinker",
    "Rows",
    "Rule",
    "ScaledTweedie",
    "SharedControlShrinker",
    "ShrinkageEncoder",
    "SpikeSlab",
    "StabilizedShrinker",
    "Steinized",
    "TableShrinker",
    "Training",
    "TruncatedShrinker",
    "Units",
    "VectorPrior",
    "VectorShrinker",
    "WeightedNPMLE",
    "datasets",
    "decisions",
    "exceptions",
    "metrics",
    "multivariate_tweedie",
    "plot",
    "preprocessing",
    "shrink",
]


_stored.install_old_names()
