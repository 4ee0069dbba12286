"""A measure of how far the sites are from the likelihood, by which "auto" foresees the marginal sampler's mixing."""

import numpy as np

from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.state import new_state
from pyglmm.sampling.samplers.marginal.sampler import MarginalSampler
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import factorise, new_noise, new_whitened, set_effects

_ROUGHEST = 1e9  # which also stands for a roughness that cannot be computed


def remainder_roughness(sampler: MarginalSampler, draws: int = 16) -> float:
    """Measure how much the remainder Σr holds φ back, at the pilot's mode. If the sites were exact, this would be 0.

    The variance over ε of the change in Σr, when φ takes a step of one standard deviation, says how tightly ε holds φ.
    The standard deviation of Σr itself says how slowly ε moves. The roughness is the product of the two, over so
    many draws of ε.
    """
    layout, gaussian, pilot = sampler.layout, sampler.gaussian, sampler.pilot
    state = new_state(layout, Random.seeded(0))
    here = new_whitened(Parameterisation.of(layout), gaussian, state, pilot.pseudo, new_noise(gaussian))

    def remainders(phi: np.ndarray) -> np.ndarray:
        """Give Σr at this φ, for draws of ε that are the same at every φ."""
        rng, values, here.coordinates.phi[:] = Random.seeded(0), np.zeros(draws), phi
        factorise(here)
        for draw in range(draws):
            fill_normal(rng, here.noise)
            set_effects(here)
            values[draw] = here.remainder
        return values

    at_mode, steps = remainders(pilot.mode), np.linalg.cholesky(pilot.covariance).T
    with np.errstate(all="ignore"):
        roughness = at_mode.std() * sum(np.var(remainders(pilot.mode + step) - at_mode) for step in steps)
    return float(np.fmin(roughness, _ROUGHEST))
