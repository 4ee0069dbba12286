"""Sampling, in parts whose imports flow down: `run`, `samplers`, `contributions`, `steps` and `targets`."""
