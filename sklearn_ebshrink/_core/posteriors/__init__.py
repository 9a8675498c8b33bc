"""Posteriors that allow for the prior having been estimated."""
