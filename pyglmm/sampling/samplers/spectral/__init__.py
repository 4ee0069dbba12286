"""The spectral sampler, and the steps that only it uses."""
