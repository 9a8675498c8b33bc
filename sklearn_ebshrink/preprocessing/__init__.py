"""From counts and raw observations to the columns ``[x, sigma]``."""

from ._groups import GroupSummary, summarize_groups
from ._proportions import ArcsineRate, ProportionDifference

__all__ = ["ArcsineRate", "GroupSummary", "ProportionDifference", "summarize_groups"]
