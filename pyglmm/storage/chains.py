"""What releases 0.1 and 0.2 recorded of a run's sampler only in its description, whose words can no longer change."""

from dataclasses import replace

from pyglmm.sampling.run.job import Run

_FIRST_WITH_DATA = 3  # the revision of the samplers from which a snapshot holds these facts itself
# From the start of a description of release 0.1, up to its solver, to the name of the scheme.
_SCHEMES = {
    "marginal": "marginal",
    "Gibbs": "gibbs",
    "Gibbs with interweaving": "interweaving",
    "hybrid Gibbs": "hybrid",
    "adaptive": "adaptive",
    "Langevin-Hastings": "lh",
    "normal approximations": "nx",
    "normal approximations and Langevin-Hastings in turn": "nxlh",
}


def with_sampler_facts(run: Run) -> Run:
    """Give each chain of an earlier release the name of its scheme, and say whether that factored the equations."""
    name = _SCHEMES.get(run.sampler.partition(",")[0], "")
    factors = "builtin solver" in run.sampler or "cholmod solver" in run.sampler
    chains = [
        replace(chain, sampler=chain.sampler or name, factors_equations=factors and chain.sampler != "collapsed")
        if chain.revision < _FIRST_WITH_DATA
        else chain
        for chain in run.chains
    ]
    return replace(run, chains=chains)
