"""Proposals for the Metropolis step."""
