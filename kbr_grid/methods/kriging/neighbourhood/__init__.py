"""Internal: the patches of targets, and the moving neighbourhood of each patch."""
