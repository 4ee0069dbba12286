"""Criteria whose likelihood has the effects and the latent variables integrated out."""
