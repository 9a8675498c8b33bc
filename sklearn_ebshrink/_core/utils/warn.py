"""Warnings that point at the line that the user wrote."""

from __future__ import annotations

import inspect
import warnings

# Frames of these packages lie between the user's call and ours: pipelines, searches, wrappers.
_GO_BETWEENS = {"sklearn_ebshrink", "sklearn", "joblib", "contextlib"}


def warn_caller(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
