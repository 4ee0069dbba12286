"""The samplers LH, NX and NXLH of Waagepetersen et al. (2008), for hetgaussian. They differ in how the effects move."""

from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import State
from pyglmm.sampling.samplers.heterogeneous import normal_approximation
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.hamiltonian import langevin
from pyglmm.sampling.steps.generic.metropolis import metropolis
from pyglmm.sampling.steps.generic.random_walk import coordinate_walk
from pyglmm.sampling.steps.generic.schedule import in_turn
from pyglmm.sampling.targets.carried import carried_target
from pyglmm.sampling.targets.likelihood import Score, rescore
from pyglmm.sampling.targets.whitened import fixed_effects_target, random_effects_target


class Langevin:
    name = "lh"
    factors_equations = False
    burnin = 20_000
    description = "Langevin-Hastings"

    def __init__(self, layout: Layout, solver: str, slice_binary: bool) -> None:
        self.layout = layout

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout, score = self.layout, Score.of(state)
        covariances = []
        for component in layout.model.components:
            position = component.prior.locate(start.matrix(component, layout.model, state.rng), component.scale)
            target = carried_target(score, layout, component, position)
            covariances.append(metropolis(target, coordinate_walk(state, target)).remembering(position))

        def resume() -> None:
            rescore(score)

        resume()
        return Scheme(self.effect_steps(score) + covariances, resume=resume)

    def effect_steps(self, score: Score) -> list[Step]:
        layout = self.layout
        targets = [fixed_effects_target(score, layout)] if len(layout.centre) else []
        targets += [random_effects_target(score, layout, component) for component in layout.model.components]
        return [langevin(score.state, target) for target in targets]


class Normal(Langevin):
    name = "nx"
    factors_equations = True
    burnin = 2000
    method = "normal approximations"

    def __init__(self, layout: Layout, solver: str, slice_binary: bool) -> None:
        self.layout, self.parts = layout, normal_approximation.split(layout, solver)
        self.description = f"{self.method}, {self.parts[0].gaussian.analysis.method.name} solver"

    def effect_steps(self, score: Score) -> list[Step]:
        return [normal_approximation.approximation(score, self.layout, part) for part in self.parts]


class Alternating(Normal):
    name = "nxlh"
    burnin = 3000
    method = "normal approximations and Langevin-Hastings in turn"

    def effect_steps(self, score: Score) -> list[Step]:
        return [in_turn(score.state, super().effect_steps(score), Langevin.effect_steps(self, score), period=2)]
