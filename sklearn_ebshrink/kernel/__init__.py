"""Tweedie's formula with a kernel estimate of the marginal density."""

from ._nest import NEST

__all__ = ["NEST"]
