"""Internal: point observations, CF's ragged arrays, and pooling in time."""
