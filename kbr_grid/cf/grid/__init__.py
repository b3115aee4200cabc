"""Internal: the grid of a field, with its axis order and its coordinate reference system."""
