"""Rows that share a label: the means of groups, their encoding, and centres from related rows."""

from ._adjusting import Adjustment, Scatter
from ._encoder import ShrinkageEncoder
from ._levels import Observations, levels_carry_noise, levels_clearly_differ, numbers_act_as_labels
from ._means import GroupRule, groups_differ, rule_from_folds, shrink_groups
from ._related import CenteredShrinker, RelatedFit, noise_models

__all__ = [
    "Adjustment",
    "CenteredShrinker",
    "GroupRule",
    "Observations",
    "RelatedFit",
    "Scatter",
    "ShrinkageEncoder",
    "groups_differ",
    "levels_carry_noise",
    "levels_clearly_differ",
    "noise_models",
    "numbers_act_as_labels",
    "rule_from_folds",
    "shrink_groups",
]
