"""The samplers of Waagepetersen et al. (2008), for records whose likelihood is that of the linear predictor."""
