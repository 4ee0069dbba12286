"""The non-centred sampler, and the steps that only it uses."""
