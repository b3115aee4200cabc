"""Internal: the coordinates, attributes and history of a result."""
