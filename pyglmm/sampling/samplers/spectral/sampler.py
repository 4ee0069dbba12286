"""The spectral sampler, for traits with a term whose relationship matrix is decomposed once.

An iteration imputes the empty cells of the table given the effects and rotates it, moves G and R with that term's
effects integrated out, and draws β and those effects. Each further dense term then takes the same turn, in a rotation
of its own. The remaining terms, as blocks of `EffectBlocks`, and any latent variables are updated last.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.latent.record_table import RecordTable, find_table
from pyglmm.latent.spectrum import Spectrum
from pyglmm.latent.state import State
from pyglmm.linalg.dense import copy
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD
from pyglmm.model.model import Term
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.collapsed import EffectBlocks, remaining_steps
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.samplers.spectral.rotated_location import Covariates, RotatedLocation, draw_fixed_effects
from pyglmm.sampling.samplers.spectral.rotation import rotate_back, rotate_forward
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.spectral import Spectral

_BATCH_ROWS = 64  # iterations × traits whose effects are rotated back together
_FEW_GAPS = 0.9  # the share of observed cells above which imputation hardly slows the chain


@dataclass(frozen=True, eq=False)
class Rotation:
    """One term's table of records, and its decomposition, which waits until it is needed."""

    table: RecordTable

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates.of(self.table)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.table, self.table.layout.variant)

    @cached_property
    def rotated_covariates(self) -> np.ndarray:
        return self.spectrum.rotate(self.covariates.distinct.toarray())

    def iteration_cost(self, coupled: bool) -> float:
        covariates = self.covariates
        return costs.spectral_iteration(self.table, coupled, covariates.distinct.shape[0], len(covariates.effect))

    def location(self, state: State, parameters: Parameterisation) -> RotatedLocation:
        spectral = Spectral.of(state, parameters, self.table, self.spectrum)
        return RotatedLocation.of(state.rng, spectral, self.table, self.covariates, self.rotated_covariates)


class SpectralSampler(GradientSampler):
    name = "spectral"

    def __init__(self, table: RecordTable) -> None:
        layout, model = table.layout, table.layout.model
        dense = [term for term in model.random if term is not table.term and _is_dense(term)]
        tables = [table, *filter(None, (find_table(layout, term) for term in dense))]
        self.rotations, terms = [Rotation(each) for each in tables], [each.term for each in tables]
        self.others = EffectBlocks.by_term(
            layout, [term for term in model.random if term not in terms], AUTO_WITHOUT_CHOLMOD
        )

        # R moves with every rotated term, as the last coordinates of its φ, unless each would give R its own chart.
        residual = model.residual_components
        shared = [] if any(c.prior.recentres for c in residual) else residual
        moved = [[*term.components, *(residual if term is table.term else shared)] for term in terms]
        self.shared_coordinates = sum(c.prior.dimension for c in shared if c.prior.charted)
        parameters = list(self.others.parameters)
        parameters += [Parameterisation.of(layout, (c for c in components if c.prior.charted)) for components in moved]

        alone, observed = len(model.random) == 1, min(each.shares.mean() for each in tables)
        coupled = not (alone and observed == 1 and layout.gaussian and all(c.prior.charted for c in moved[0]))
        self.description = f"spectral in {' and '.join(term.label for term in terms)}"
        self.description += ", imputing gaps" * int(observed < 1) + ", drawing latent variables" * (not layout.gaussian)
        cost = self.others.iteration_cost + sum(rotation.iteration_cost(coupled) for rotation in self.rotations)
        super().__init__(layout, parameters, cost, coupled, self.others.each)
        self.held_back = not alone or observed < _FEW_GAPS or not layout.gaussian or bool(model.contributions)

    @property
    def expected_cost(self) -> float:
        first, *further = (rotation.table for rotation in self.rotations)
        return costs.spectral(first, self.iteration_cost) + sum(map(costs.decomposition, further))

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        contributions = self.contributions.bind(state)
        others, first = self.others.steps(state, parameters, mover), len(self.others.each)
        locations = [rotation.location(state, parameters[first + i]) for i, rotation in enumerate(self.rotations)]
        targets = [location.spectral.target() for location in locations]
        steps = []
        for turn, (rotation, location) in enumerate(zip(self.rotations, locations, strict=True)):
            table, spectrum = rotation.table, rotation.spectrum
            if len(targets) > 1:
                steps.append(_carry_over(targets[turn - 1].position, targets[turn].position, self.shared_coordinates))
            inner = [*mover(first + turn, targets[turn]), Step(Call.of(draw_fixed_effects, location))]
            batch = 0 if self.coupled else max(_BATCH_ROWS // len(table.records), 1)
            steps.append(rotate_forward(state, location, table, spectrum))
            steps.append(rotate_back(state, location, table, spectrum, inner, burnin, batch))
        if not self.coupled:
            forward, backward = steps
            forward.call()
            return Scheme([backward], latents.missing(state), resume=locations[0].refresh())
        steps += others + remaining_steps(state, self.layout, parameters, contributions)
        return Scheme(steps, latents.missing(state), resume=contributions.resume)


def _is_dense(term: Term) -> bool:
    return all(component.dense for component in term.components)


class _Coordinates(Struct):
    source: Vector
    destination: Vector


def _carry_over(source: Vector, destination: Vector, count: int) -> Step:
    """Give a target the last coordinates of the one before it. The forward rotation then has it evaluated again."""
    tails = _Coordinates(source=source[len(source) - count :], destination=destination[len(destination) - count :])
    return Step(Call.of(_copy_coordinates, tails))


@kernel
def _copy_coordinates(tails: _Coordinates) -> None:
    copy(tails.source, tails.destination)
