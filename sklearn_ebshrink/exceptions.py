"""Warnings that the estimators issue."""

__all__ = ["ApproximationWarning", "IgnoredColumnsWarning", "NoSignalWarning"]


class ApproximationWarning(UserWarning):
    """The data lie where the method's approximation is poor."""


class IgnoredColumnsWarning(UserWarning):
    """``X`` has covariate columns that the estimator has no use for."""


class NoSignalWarning(UserWarning):
    """Noise explains all the spread in the data, so the fitted prior is a point."""
