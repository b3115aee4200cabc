"""Internal: applying regridding weights to quantities and categories, tile by tile."""
