"""Internal: regridding operators and their weights. Arrays only."""
