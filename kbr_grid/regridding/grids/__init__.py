"""Internal: the cell shapes and common coordinates of a source grid and a target grid."""
