"""What the families of estimators share, in rooms with one job each.

A room imports only from those before it:
utils, data, regression, noise, mixtures, posteriors, smoothing, tuning, base.
"""
