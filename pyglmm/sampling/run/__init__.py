"""Chains, the workers that they run on, and the rule that says when they have converged."""
