"""The marginal sampler's proposals for the covariance matrices."""
