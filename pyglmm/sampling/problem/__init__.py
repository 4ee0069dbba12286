"""A `Model` laid out in arrays: residual blocks, the basis of the fixed effects, state and starting values."""
