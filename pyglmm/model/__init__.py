"""Families, covariance structures and priors, joined into one validated, immutable `Model` that knows no sampler."""
