"""Draws, summaries and comparisons."""
