"""Internal: what a Dataset's labels say: axes, projections, gaps, masks, variables and provenance."""
