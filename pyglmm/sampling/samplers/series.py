"""A Gaussian model with fields and many (co)variances, such as a series of trials, moved one site at a time.

The matrices that sites share move with all the effects integrated out. Each site's own then move given the shared
effects, such as the varieties', with the site's effects integrated out. Those equations are small and banded, so
slice sampling can follow the curved ridge between a field and its nugget, on which Hamiltonian steps stall.
"""

import numpy as np

from pyglmm.compiled import Call
from pyglmm.latent.field_rows import Rows
from pyglmm.latent.layout import Layout
from pyglmm.latent.series import SeriesBlock, find_sites, matrices_of
from pyglmm.latent.state import State, predict
from pyglmm.linalg.builtin import Builtin
from pyglmm.sampling.samplers.collapsed import FACTORS_PER_ITERATION
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.slicing import slicing
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.holding import holding
from pyglmm.sampling.targets.collapsed import Collapsed, draw_block, draw_if_factored
from pyglmm.sampling.targets.coordinates import Parameterisation

_SWEEPS = 2  # of the sites, each after a fresh draw of all the effects, for each move of the shared matrices
_CHEAP = 500  # the most that a factorisation may cost for each row, in a site that those sweeps take


class SeriesSampler(GradientSampler):
    name = "marginal-series"
    factors_equations = True

    def __init__(self, layout: Layout, solver: str) -> None:
        rows, sites, components = Rows(layout), find_sites(layout), layout.model.components
        shared = [c for c in components if not any(c in own for own, _ in sites)]
        self.blocks = [SeriesBlock(rows, components, np.arange(len(layout.centre)), solver)]
        self.blocks += [SeriesBlock(rows, *site, solver) for site in sites]
        parameters = [Parameterisation.of(layout, matrices_of(own)) for own in (shared, *(own for own, _ in sites))]
        self.description = "marginal Hamiltonian" + f", with {len(sites)} fields in turn" * bool(sites)
        self.description += ", builtin solver"
        cost = FACTORS_PER_ITERATION * sum(block.analysis.cost for block in self.blocks)
        super().__init__(layout, parameters, cost, coupled=bool(sites))
        self.burnin = 100

    @property
    def sound(self) -> bool:
        return all(isinstance(block.analysis.method, Builtin) for block in self.blocks) and super().sound

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        """The first block has all the effects, and each of the others is a site's."""
        steps, sweep = [], []
        for number, block in enumerate(self.blocks):
            collapsed = Collapsed.of(state, parameters[number], block)
            stored, hold = collapsed.target(), holding(collapsed, block)
            draw = Step(Call.of(draw_if_factored if self.coupled else draw_block, collapsed))
            hold.call()  # the mover evaluates the target at once
            steps += [hold, *mover(number, stored), draw]
            if not number:
                redraw = [hold, Step(stored.target.begin), draw]
            elif block.analysis.cost < _CHEAP * len(block.known):
                sweep += [hold, slicing(state.rng, stored.target), draw]
        steps += (redraw + sweep) * _SWEEPS if sweep else []
        return Scheme([*steps, Step(Call.of(predict, state))], latents.missing(state))
