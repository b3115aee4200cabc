"""Internal: tiles, passes and dask graphs."""
