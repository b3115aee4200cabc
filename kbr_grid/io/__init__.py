"""Internal: reading files and tables, and writing safely."""
