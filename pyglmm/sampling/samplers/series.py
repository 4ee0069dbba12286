"""A Gaussian model with fields and many (co)variances, such as a series of trials, moved one trial at a time.

The matrices that trials share move with all the effects integrated out. Each trial's own matrices then move given the
shared effects, such as the varieties', with the trial's effects integrated out. A trial's equations are small and
banded, so slice sampling can follow the curved ridge between a field and its nugget, on which Hamiltonian steps stall.
"""

from typing import NamedTuple

import numpy as np

from pyglmm.compiled import Call
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, predict
from pyglmm.model.model import Component
from pyglmm.sampling.samplers.collapsed import FACTORS_PER_ITERATION
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.slicing import slicing
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.targets.collapsed import Collapsed
from pyglmm.sampling.targets.coordinates import Parameterisation

_SWEEPS = 2  # of the trials, each after a fresh draw of all the effects, for each move of the shared matrices
_CHEAP = 500  # the most that a factorisation may cost for each row, in a trial that those sweeps take


class Trial(NamedTuple):
    """The components and the fixed effects that serve only some of the records."""

    components: list[Component]
    fixed: np.ndarray


def find_trials(layout: Layout) -> list[Trial]:
    """Find the trials. Each is the records of a component that has parameters of its own and lacks some records."""
    model, trials = layout.model, list[Trial]()
    served = {c: np.diff(c.design.indptr) > 0 for c in model.components}
    for leader in sorted((c for c in model.components if c.parameters), key=lambda c: -served[c].sum()):
        taken = {c for trial in trials for c in trial.components}
        if not served[leader].all() and leader not in taken:
            members = [c for c in model.components if c not in taken and not (served[c] & ~served[leader]).any()]
            trials.append(Trial(members, np.flatnonzero(~served[leader] @ abs(layout.fixed_design) == 0)))
    return trials


class SeriesSampler(GradientSampler):
    name = "marginal-series"
    factors_equations = True

    def __init__(self, layout: Layout, solver: str) -> None:
        trials = find_trials(layout)
        shared = [c for c in layout.model.components if not any(c in trial.components for trial in trials)]
        blocks = [LatentGaussian(layout, solver)]
        blocks += [LatentGaussian(layout, solver, free=layout.effects_of(*t), moved=t.components) for t in trials]
        parameters = [Parameterisation.of(layout, moved) for moved in (shared, *(t.components for t in trials))]
        self.description = "marginal Hamiltonian" + f", with {len(trials)} fields in turn" * bool(trials)
        self.description += ", builtin solver"
        cost = FACTORS_PER_ITERATION * sum(block.cost for block in blocks)
        super().__init__(layout, parameters, cost, coupled=bool(trials), blocks=blocks)
        self.burnin = self.burnin if layout.model.contributions else 100

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        """Make a chain's steps. The first block has all the effects, and each of the others is a trial's."""
        steps, sweep, contributions = [], [], self.contributions.bind(state)
        for number, block in enumerate(self.blocks):
            collapsed = Collapsed.of(state, parameters[number], block, gradients=True)
            stored = collapsed.target()
            hold, draw = Step(collapsed.conditioning()), Step(collapsed.drawing(not self.coupled))
            steps += [hold, *mover(number, stored), draw]
            if not number:
                redraw = [hold, Step(stored.target.begin), draw]
            elif block.cost < _CHEAP * sum(term.rows for term in block.places):
                sweep += [hold, slicing(state.rng, stored.target), draw]
        steps += (redraw + sweep) * _SWEEPS if sweep else []
        steps += [Step(Call.of(predict, state)), *contributions.steps]
        return Scheme(steps, latents.missing(state), resume=contributions.resume)
