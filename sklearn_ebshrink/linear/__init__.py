"""Rules that are linear in `x` at each sigma."""

from ._fay_herriot import FayHerriot
from ._group_linear import GroupLinear
from ._minimax_bayes import MinimaxBayes
from ._monotone_sure import MonotoneSURE
from ._parametric_sure import ParametricSURE
from ._simple import DummyShrinker, JamesStein
from ._steinized import Steinized

__all__ = [
    "DummyShrinker",
    "FayHerriot",
    "GroupLinear",
    "JamesStein",
    "MinimaxBayes",
    "MonotoneSURE",
    "ParametricSURE",
    "Steinized",
]
