"""Draws, summaries, predictions, comparisons and plots."""
