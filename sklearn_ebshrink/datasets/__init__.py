"""Seeded simulations with the true means and, for those from the papers, the oracle's estimates."""

from ._computed_errors import COMPUTED_ERROR_CASES, Sample, make_computed_errors, make_replicates
from ._simulations import (
    Simulation,
    make_from_prior,
    make_nest,
    make_nest_v1,
    make_selection_bias,
    make_tan,
    make_weinstein,
)

__all__ = [
    "COMPUTED_ERROR_CASES",
    "Sample",
    "Simulation",
    "make_computed_errors",
    "make_from_prior",
    "make_nest",
    "make_nest_v1",
    "make_replicates",
    "make_selection_bias",
    "make_tan",
    "make_weinstein",
]
