"""Internal: horizontal derivatives of gridded fields."""
