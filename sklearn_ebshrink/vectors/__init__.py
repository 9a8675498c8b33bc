"""Shrinking several measurements of each unit together."""

from ._prior import VectorPrior
from ._shrinker import VectorShrinker

__all__ = ["VectorPrior", "VectorShrinker"]
