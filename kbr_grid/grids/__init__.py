"""Internal: grids, their tiles, poles and ordering, and lists of points. Arrays only."""
