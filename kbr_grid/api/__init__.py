"""Internal: the public functions and classes, which check their arguments and delegate."""
