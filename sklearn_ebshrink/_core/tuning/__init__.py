"""Folds, and the search over held-out rows."""
