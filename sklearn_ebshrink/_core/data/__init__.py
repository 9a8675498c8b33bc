"""Checked rows, their units, and their binning and sampling."""
