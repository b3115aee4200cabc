"""Internal: the two methods behind one protocol, and the triangulations. Arrays only."""
