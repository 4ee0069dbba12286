"""Faults in a model that give an error or a warning before any sampling."""
