"""The terms of the latent Gaussian model's precision. Each adds its part to the mixed model equations."""
