"""Internal: samples, spaces, the tree, draws, hold-out, metrics and the compiler's settings. Arrays only."""
