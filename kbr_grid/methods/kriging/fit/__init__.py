"""Internal: fitting the covariance by restricted maximum likelihood."""
