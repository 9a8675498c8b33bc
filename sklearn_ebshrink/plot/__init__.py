"""Plots of fitted estimators. They need matplotlib, which the ``plot`` extra installs."""

from ._estimates import RankingDisplay, ShrinkageCurveDisplay, ShrinkageDisplay
from ._prior import PriorDisplay
from ._residuals import ResidualDisplay
from ._tuning import LeaderboardDisplay, TuningDisplay

__all__ = [
    "LeaderboardDisplay",
    "PriorDisplay",
    "RankingDisplay",
    "ResidualDisplay",
    "ShrinkageCurveDisplay",
    "ShrinkageDisplay",
    "TuningDisplay",
]
