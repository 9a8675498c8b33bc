"""Mixture priors, their posteriors and their solver."""
