"""Estimators that are built from other estimators."""

from ._auto import AutoShrinker
from ._moderated import ModeratedShrinker
from ._regressor import RegressorShrinker
from ._stabilized import StabilizedShrinker

__all__ = ["AutoShrinker", "ModeratedShrinker", "RegressorShrinker", "StabilizedShrinker"]
