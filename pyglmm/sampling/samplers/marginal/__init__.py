"""The marginal sampler, with its pilot run and the steps that only it uses."""
