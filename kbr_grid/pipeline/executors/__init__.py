"""Internal: the two ways to run the work that `pipeline.tasks` describes: on threads, or as a dask graph."""
