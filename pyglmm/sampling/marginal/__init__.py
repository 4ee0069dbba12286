"""The marginal sampler. `point` gives its mathematics."""
