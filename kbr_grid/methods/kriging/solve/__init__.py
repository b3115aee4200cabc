"""Internal: solving the kriging systems, and blending the patches into one estimate."""
