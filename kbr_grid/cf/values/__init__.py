"""Internal: which variables hold fields, and which of their values are gaps, flags or angles."""
