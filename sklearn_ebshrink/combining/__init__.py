"""Estimators that are built from other estimators."""

from ._auto import AutoShrinker
from ._encoder import ShrinkageEncoder
from ._moderated import ModeratedShrinker
from ._regressor import RegressorShrinker
from ._stabilized import StabilizedShrinker

__all__ = [
    "AutoShrinker",
    "ModeratedShrinker",
    "RegressorShrinker",
    "ShrinkageEncoder",
    "StabilizedShrinker",
]
