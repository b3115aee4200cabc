"""Internal: `paper`, the paper's Algorithm 1, with its fast paths and its searches for θ."""
