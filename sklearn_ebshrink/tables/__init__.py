"""Shrinking the user's own table, by the names of its columns."""

from ._shrink import shrink
from ._shrinker import TableShrinker

__all__ = ["TableShrinker", "shrink"]
