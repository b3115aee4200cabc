"""Internal: the weights of each regridding scheme."""
