"""Internal: `solve` turns a `Problem` into a `Result`, through stages around one base, on threads or on dask."""
