"""Internal: the precomputed weights of a `Regridder`, with their masks and their files."""
