"""Seeded simulations from the papers, each with the true means and the oracle's estimates."""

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
    "Simulation",
    "make_from_prior",
    "make_nest",
    "make_nest_v1",
    "make_selection_bias",
    "make_tan",
    "make_weinstein",
]
