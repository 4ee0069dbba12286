"""The samplers of Waagepetersen et al. (2008), and the step that only they use."""
