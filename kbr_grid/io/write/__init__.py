"""Internal: writing results, whole or not at all."""
