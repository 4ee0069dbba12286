"""The marginal sampler's pilot run: the mode of φ, its curvature there, and first pseudo-observations."""

from dataclasses import dataclass

import numpy as np

from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.blocks import Shape
from pyglmm.latent.factorisation import LARGEST_SQUARES
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import new_state
from pyglmm.progress import stage
from pyglmm.sampling.samplers.marginal import site_fitting
from pyglmm.sampling.samplers.mode import curvature_from_values, find_mode, laplace_root
from pyglmm.sampling.samplers.scheme import Unsuitable
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import (
    Whitened,
    approximated_shapes,
    factorise,
    new_noise,
    new_whitened,
    set_effects,
)
from pyglmm.sampling.targets.sites import PseudoData

_SETTLED = 0.2  # a change in each coordinate of φ so small that one more fit of the sites will follow it


@dataclass(frozen=True, eq=False)
class Pilot:
    mode: np.ndarray
    covariance: np.ndarray
    pseudo: list[PseudoData]

    def pseudo_data(self) -> list[PseudoData]:
        """Copy the pseudo-observations for one chain, which will go on refitting them."""
        return [data.copy() for data in self.pseudo]


@stage("Pilot run")
def run_pilot(gaussian: LatentGaussian) -> Pilot:
    """Run the pilot. Raise `Unsuitable` if the marginal likelihood cannot be computed accurately near its mode."""
    layout = gaussian.layout
    parameters = Parameterisation.of(layout)
    pseudo = [_first_sites(layout, shape) for shape in approximated_shapes(layout)]
    here = new_whitened(parameters, gaussian, new_state(layout, Random.seeded(0)), pseudo, new_noise(gaussian))
    sums = site_fitting.new_site_sums(layout, pseudo)
    phi = parameters.start(Start())
    draw = np.zeros(len(here.noise))
    fill_normal(here.state.rng, draw)

    def log_density(at: np.ndarray) -> float:
        """The log posterior of φ, with a fixed antithetic pair of draws standing for the whole distribution of ε."""
        here.coordinates.phi[:] = at
        value = factorise(here)
        for sign in (1, -1) if pseudo and np.isfinite(value) else ():
            here.noise[:] = sign * draw
            set_effects(here)
            value += here.remainder / 2
        return value

    if pseudo:
        here.coordinates.phi[:] = phi
        factorise(here)
        site_fitting.observe(sums, here)
        site_fitting.refit(sums, pseudo)
        for _ in range(3):
            _fit_sites(here, sums, pseudo, phi)
            previous, phi = phi, find_mode(log_density, phi, tolerance=0.05)
            if np.abs(phi - previous).max(initial=0) < _SETTLED:
                break
        _fit_sites(here, sums, pseudo, phi)
    phi = find_mode(log_density, phi, tolerance=0.003)
    if not np.isfinite(log_density(phi)) or here.gaussian.squares > LARGEST_SQUARES / 1e3:
        raise Unsuitable.inaccurate()
    curvature = curvature_from_values(log_density, phi)
    if not np.isfinite(curvature).all():
        raise Unsuitable.inaccurate()
    root = laplace_root(curvature)
    return Pilot(phi, root @ root.T, pseudo)


def _first_sites(layout: Layout, shape: Shape) -> PseudoData:
    """Make sites that say next to nothing, to serve until the likelihood has been seen at the starting values."""
    model, scale = layout.model, layout.model.responses.weighted_scale[shape.records[: shape.active]]
    anchored = any(model.responses.each[source.response].family.dispersions for source in shape.sources)
    return PseudoData.of(
        np.zeros(scale.shape), np.ascontiguousarray(np.eye(len(scale))[:, :, None] * scale**2), anchored
    )


def _fit_sites(here: Whitened, sums: site_fitting.SiteSums, pseudo: list[PseudoData], phi: np.ndarray) -> None:
    """Fit the pseudo-observations to draws from the Gaussian model that they define, a few times over."""
    here.coordinates.phi[:] = phi
    for _ in range(4):
        if not np.isfinite(factorise(here)):
            return
        for _ in range(3):
            fill_normal(here.state.rng, here.noise)
            for _ in range(2):  # an antithetic pair
                here.noise[:] *= -1
                set_effects(here)
                site_fitting.observe(sums, here)
        site_fitting.refit(sums, pseudo, keep=0.4)
