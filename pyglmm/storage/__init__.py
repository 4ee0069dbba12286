"""Saved fits and checkpoints: one netCDF file, which holds data and never code."""
