"""Priors on covariance matrices. Each is a set of matrices, a density on it, and coordinates for it."""
