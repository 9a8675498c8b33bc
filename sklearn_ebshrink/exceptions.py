"""Warnings that the estimators issue."""

__all__ = ["IgnoredColumnsWarning", "NoSignalWarning"]


class IgnoredColumnsWarning(UserWarning):
    """``X`` has covariate columns that the estimator has no use for."""


class NoSignalWarning(UserWarning):
    """Noise explains all the spread in the data, so the fitted prior is a point."""
