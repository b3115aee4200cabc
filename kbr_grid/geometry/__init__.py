"""Internal: what kind of grid a field is on, and where its cells are."""
