"""Internal: scattered observations are merged into stations and estimated on a target."""
