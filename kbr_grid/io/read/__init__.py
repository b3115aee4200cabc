"""Internal: opening gridded files."""
