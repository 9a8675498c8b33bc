"""Shrinkage for counts and for other observations that are not normal."""

from ._nest import ExponentialFamilyNEST
from ._npmle import CountNPMLE

__all__ = ["CountNPMLE", "ExponentialFamilyNEST"]
