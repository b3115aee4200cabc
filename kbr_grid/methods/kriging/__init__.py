"""Internal: `auto`, self-tuning local kriging."""
