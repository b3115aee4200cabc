"""Internal: finding and converting the position columns of a table."""
