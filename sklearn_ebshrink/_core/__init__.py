"""What the estimator families share: input checks, the base class, binning and the search."""
