"""The strata sampler, with the stand-in for the likelihood that it learns."""
