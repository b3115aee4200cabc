"""Internal: opening files, reading tables and writing safely."""
