"""The steps of `path`, `sir`, `theta_scale` and `me`."""
