"""Internal: what names, units and CF attributes say about a variable and its axes."""
