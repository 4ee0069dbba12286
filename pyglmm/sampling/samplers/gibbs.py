"""The sampler of Hadfield (2010), and its hybrid with single-site updates (Mathew et al. 2012)."""

import math
from collections.abc import Iterator

from pyglmm.compiled import Call
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import State, predict
from pyglmm.linalg.sweeps import SingleSite
from pyglmm.sampling.contributions import Contributions
from pyglmm.sampling.samplers.costs import gibbs_burnin
from pyglmm.sampling.samplers.scheme import Scheme, Unsuitable
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.schedule import in_turn
from pyglmm.sampling.steps.generic.slicing import slicing
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.augmentation import augmentation_steps, restore_bounds
from pyglmm.sampling.steps.gibbs.location import location
from pyglmm.sampling.steps.gibbs.sweep import covariance_steps
from pyglmm.sampling.targets.collapsed import Collapsed
from pyglmm.sampling.targets.coordinates import Parameterisation

_BLOCK_EVERY = 50


class Gibbs:
    name = "gibbs"
    burnin = 3000

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False, interweave: bool = False) -> None:
        self.layout, self.slice_binary, self.interweave = layout, slice_binary, interweave
        self.contributions = Contributions.of(layout)
        # A component that has parameters of its own has no conjugate draw. Its effects are integrated out instead.
        self.sliced = {
            component: LatentGaussian(layout, solver, free=layout.effects_of([component]), moved=[component])
            for component in layout.model.components
            if component.parameters
        }
        self.gaussian = LatentGaussian(layout, solver, math.inf if self.sliced else 1.0)
        if self.sliced:  # a solve without a factor would need a root of each correlation matrix
            Unsuitable.unless_factored(self.gaussian)
        if interweave:
            self.name, self.burnin = "interweaving", gibbs_burnin(layout)
        self.factors_equations = self.gaussian.factors
        self.description = f"Gibbs{' with interweaving' * interweave}, {self.gaussian.analysis.method.name} solver"

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout, model = self.layout, self.layout.model
        if start.latent is not None:
            state.latent[:] = layout.weigh(start.latent)
        start.write(layout, state, state.rng)
        contributions, impute = self.contributions.bind(state), latents.missing(state)
        conjugate = [component for component in model.components if component not in self.sliced]
        steps = [self._location(state), *self._slices(state), *contributions.steps, *impute]
        steps += covariance_steps(state, layout, conjugate, self.interweave) + impute
        steps += augmentation_steps(state, layout, self.slice_binary, contributions.refresh)

        def resume() -> None:
            restore_bounds(state)
            contributions.resume()

        return Scheme(steps, resume=resume)

    def _location(self, state: State) -> Step:
        return location(state, self.gaussian)

    def _slices(self, state: State) -> Iterator[Step]:
        for component, block in self.sliced.items():
            parameters = Parameterisation.of(self.layout, [component])
            position = parameters.locate(state.covariances)
            collapsed = Collapsed.of(state, parameters, block, gradients=False)
            stored = collapsed.target()
            stored.move_to(position)
            yield from (Step(collapsed.conditioning()), slicing(state.rng, stored.target).remembering(stored.position))
            yield from (Step(collapsed.drawing(alone=False)), Step(Call.of(predict, state)))


class Hybrid(Gibbs):
    """Gibbs sampling of one location effect at a time, and of all of them in a block in every 50th iteration."""

    name = "hybrid"

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False) -> None:
        super().__init__(layout, solver, slice_binary)
        self.factors_equations = False  # but for one iteration in many
        self.sweeps, self.description = LatentGaussian(layout, SingleSite.name), f"hybrid {self.description}"

    def _location(self, state: State) -> Step:
        return in_turn(state, [super()._location(state)], [location(state, self.sweeps)], period=_BLOCK_EVERY)
