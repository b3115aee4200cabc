"""Internal: cross-validation and scoring of the methods, for `compare` and `landscape`."""
