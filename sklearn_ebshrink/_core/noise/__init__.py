"""Checks of the noise model, and variances that were estimated from the data."""
