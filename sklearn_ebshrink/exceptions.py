"""Warnings that the estimators issue."""

__all__ = [
    "ApproximationWarning",
    "IgnoredColumnsWarning",
    "IgnoredWeightsWarning",
    "NoSignalWarning",
    "NoiseModelWarning",
]


class ApproximationWarning(UserWarning):
    """The data lie where the method's approximation is poor."""


class IgnoredColumnsWarning(UserWarning):
    """``X`` has covariate columns that the estimator has no use for."""


class IgnoredWeightsWarning(UserWarning):
    """A regressor takes no ``sample_weight``, so it cannot discount noisy rows."""


class NoSignalWarning(UserWarning):
    """Noise explains all the spread in the data, so the fitted prior is a point."""


class NoiseModelWarning(UserWarning):
    """The table contradicts the model of known standard errors and independent noise."""
