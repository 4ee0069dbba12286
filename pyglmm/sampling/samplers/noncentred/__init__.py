"""The non-centred sampler, and the step that only it uses."""
