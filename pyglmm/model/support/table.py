"""The table of what is not supported. All that it does not list goes together."""

from pyglmm.model.support import features as f

_OF_WAAGEPETERSEN = (f.NOT_HETGAUSSIAN, f.GROUPS, f.FIELD, f.MARKERS)

# What keeps each sampler from fitting a model. A pair does so only if both are there.
# The first seven are the schemes that "auto" chooses among.
SAMPLER_LIMITS: dict[str, tuple[str | tuple[str, ...], ...]] = {
    "marginal": (f.PCG, f.EXPANSION, f.LATENT_CAUSE, (f.VARYING, f.NOT_GAUSSIAN)),
    "marginal-hamiltonian": (f.PCG, f.CHOLMOD, f.NOT_GAUSSIAN, f.EXPANSION),
    "marginal-series": (f.PCG, f.CHOLMOD, f.NOT_GAUSSIAN, f.EXPANSION),
    "collapsed": (f.PCG, f.CHOLMOD, f.NO_RESIDUAL, f.COVU),
    "spectral": (f.PCG, f.CHOLMOD, f.BUILTIN, f.NO_RESIDUAL, f.COVU, f.RESIDUAL_FIELD, f.VARYING),
    "non-centred": (f.PCG, f.CHOLMOD, f.BUILTIN, f.EXPANSION, f.COVU, f.GROUPS, f.FIELD, f.LATENT_CAUSE, f.MANY_FIXED),
    "interweaving": (f.NO_RESIDUAL, (f.FIELD, f.PCG)),
    "gibbs": (f.NO_RESIDUAL, (f.FIELD, f.PCG)),
    "hybrid": (f.NO_RESIDUAL, (f.FIELD, f.PCG), f.RESIDUAL_FIELD),
    "adaptive": (f.PCG, f.NOT_GAUSSIAN, f.EXPANSION, f.RESIDUAL_FIELD, f.MARKERS, f.PATHS, f.VARYING),
    "lh": _OF_WAAGEPETERSEN,
    "nx": (*_OF_WAAGEPETERSEN, f.PCG),
    "nxlh": (*_OF_WAAGEPETERSEN, f.PCG),
}
