"""The sampler of factor scores, for `fa` with a dense relationship, when each line is tested at only some sites."""
