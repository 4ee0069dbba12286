"""The steps of a marker term."""
