"""Internal: cell shapes, point location and the overlaps of cells."""
