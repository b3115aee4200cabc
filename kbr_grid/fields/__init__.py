"""Internal: xarray in, xarray out. The only layer that builds dask graphs."""
