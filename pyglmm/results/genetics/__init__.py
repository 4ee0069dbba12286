"""Variances and their shares, such as heritability, on the latent and the observed scale."""
