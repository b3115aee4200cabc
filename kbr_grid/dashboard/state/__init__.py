"""Internal: one visitor's choices and the results computed from them."""
