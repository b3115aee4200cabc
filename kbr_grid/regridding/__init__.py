"""Internal: the labelled side of `regrid` and `Regridder`, from selecting variables to labelling results."""
