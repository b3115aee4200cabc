"""Internal: the datasets that the dashboard can open, and the Python code that opens them."""
