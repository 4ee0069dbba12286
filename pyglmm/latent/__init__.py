"""The latent Gaussian model: a `Model` laid out in arrays, and its equations. Samplers and results both rest on it."""
