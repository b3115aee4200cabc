"""Internal: from the means over coarse cells to a finer grid. Arrays only."""
