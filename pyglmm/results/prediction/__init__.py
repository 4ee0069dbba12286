"""Predictions, simulations and marginal means, for the fitted rows or for new ones."""
