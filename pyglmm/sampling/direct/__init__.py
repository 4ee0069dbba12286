"""The samplers of Waagepetersen et al. (2008), for records whose likelihood depends directly on the linear predictor."""
