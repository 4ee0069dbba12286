"""Sampling, in five folders whose imports flow down: `run`, `samplers`, `steps`, `targets` and `problem`."""
