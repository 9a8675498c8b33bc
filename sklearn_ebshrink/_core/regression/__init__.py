"""Weighted least squares, prior variances and splines."""
