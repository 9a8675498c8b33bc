"""The base classes, which own the public methods."""
