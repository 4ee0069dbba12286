"""Priors as users write them, and the defaults for those that they leave out."""
