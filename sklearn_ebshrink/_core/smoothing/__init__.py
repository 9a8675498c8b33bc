"""Gaussian kernel sums over the (x, sigma) plane, exact and fast."""
