"""Internal: input checks, fitting and pickle migration for `KineticRegressor`."""
