"""Estimators that are built from other estimators."""

from ._auto import AutoShrinker
from ._encoder import ShrinkageEncoder
from ._group_means import rule_from_folds, shrink_groups
from ._group_rule import GroupRule
from ._moderated import ModeratedShrinker
from ._regressor import RegressorShrinker
from ._stabilized import StabilizedShrinker

__all__ = [
    "AutoShrinker",
    "GroupRule",
    "ModeratedShrinker",
    "RegressorShrinker",
    "ShrinkageEncoder",
    "StabilizedShrinker",
    "rule_from_folds",
    "shrink_groups",
]
