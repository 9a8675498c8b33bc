"""Estimators for other noise than independent, normal and known."""

from ._moderated import ModeratedShrinker
from ._moderation import Moderator
from ._pooling import MeansRule
from ._restoring import RestoredDistribution, within_bounds
from ._shared_control import SharedControlShrinker
from ._stabilized import StabilizedShrinker
from ._stabilizing import strays
from ._truncated import TruncatedShrinker

__all__ = [
    "MeansRule",
    "ModeratedShrinker",
    "Moderator",
    "RestoredDistribution",
    "SharedControlShrinker",
    "StabilizedShrinker",
    "TruncatedShrinker",
    "strays",
    "within_bounds",
]
