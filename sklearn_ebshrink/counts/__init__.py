"""Shrinkage for counts and for other observations that are not normal."""

from ._auto import AutoCountShrinker
from ._base import is_informative
from ._centered import CountNoise
from ._conjugate import LINKS
from ._hidden import Hidden, signs_of_suppression
from ._nest import ExponentialFamilyNEST
from ._npmle import CountNPMLE
from ._row_priors import CountRule

__all__ = [
    "LINKS",
    "AutoCountShrinker",
    "CountNPMLE",
    "CountNoise",
    "CountRule",
    "ExponentialFamilyNEST",
    "Hidden",
    "is_informative",
    "signs_of_suppression",
]
