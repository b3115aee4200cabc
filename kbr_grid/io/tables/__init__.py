"""Internal: reading tables of observations."""
