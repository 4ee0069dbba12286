"""Blocks of effects, each integrated out in turn while its own covariance matrices move.

With one block this is Hamiltonian Monte Carlo on the marginal posterior, which suits many (co)variances. With several
it is the collapsed Gibbs sampler of Papaspiliopoulos, Roberts and Zanella (2020): crossed factors, whose joint
equations would fill in, each share a block with the fixed effects, and an iteration's cost is linear in the records.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, predict
from pyglmm.model.model import Component, Term
from pyglmm.sampling.contributions import BoundContributions
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.augmentation import augmentation_steps
from pyglmm.sampling.steps.gibbs.sweep import covariance_steps
from pyglmm.sampling.targets.collapsed import Collapsed
from pyglmm.sampling.targets.coordinates import Parameterisation

_FEW_EFFECTS = 100  # a term with no more than this can share any block
_MOST_PARTNERS = 3  # effects of a small term for each of a large one's, up to which it joins that block as a guest
FACTORS_PER_ITERATION = 12  # with gradients at about three each


@dataclass(frozen=True, eq=False)
class EffectBlocks:
    """Blocks of effects, and for each the matrices that move with it."""

    each: list[LatentGaussian]
    parameters: list[Parameterisation]

    @classmethod
    def by_term(cls, layout: Layout, terms: list[Term], solver: str) -> "EffectBlocks":
        """Make a block for each large term. A small term moves with the large one that is most nearly nested in it."""
        large = large_terms(terms) or terms[:1]
        members = {term: list(term.components) for term in large}
        moved = {term: list(term.components) for term in large}
        for small in (term for term in terms if term not in large):
            partners = {term: _partners(small, term) for term in large}
            moved[owner := min(large, key=partners.__getitem__)] += small.components
            for term in large:
                members[term] += small.components * (term is owner or partners[term] <= _MOST_PARTNERS)
        return cls.of(layout, solver, list(zip(members.values(), moved.values(), strict=True)))

    @classmethod
    def of(cls, layout: Layout, solver: str, groups: list[tuple[list[Component], list[Component]]]) -> "EffectBlocks":
        """Make a block from each pair of the components whose effects are in it and those whose matrices move."""
        settled = layout.gaussian and not layout.model.contributions
        each = [
            LatentGaussian(layout, solver, free=layout.effects_of(free), moved=moved, merge_fixed=True, settled=settled)
            for free, moved in groups
        ]
        return cls(each, [Parameterisation.of(layout, (c for c in moved if c.prior.charted)) for _, moved in groups])

    def __add__(self, other: "EffectBlocks") -> "EffectBlocks":
        return EffectBlocks(self.each + other.each, self.parameters + other.parameters)

    @property
    def iteration_cost(self) -> float:
        return sum(FACTORS_PER_ITERATION * (block.cost + 300 * len(block.layout.shapes) + 2000) for block in self.each)

    def steps(self, state: State, parameters: list[Parameterisation], mover: Mover, alone: bool = False) -> list[Step]:
        """Make the steps of these blocks, whose parameterisations come first in `parameters`.

        A block is `alone` if no other step moves what it holds.
        """
        steps = []
        for number, block in enumerate(self.each):
            collapsed = Collapsed.of(state, parameters[number], block, gradients=True)
            steps += [] if alone else [Step(collapsed.conditioning())]
            steps += [*mover(number, collapsed.target()), Step(collapsed.drawing(alone))]
        return steps + [Step(Call.of(predict, state))] * bool(steps)


def large_terms(terms: list[Term]) -> list[Term]:
    return [term for term in terms if term.design.shape[1] > _FEW_EFFECTS]


def _partners(small: Term, large: Term) -> float:
    pairs = sparse.csr_array(abs(large.design).T @ abs(small.design))
    return pairs.nnz / max(int(np.count_nonzero(np.diff(pairs.indptr))), 1)


def remaining_steps(
    state: State, layout: Layout, parameters: list[Parameterisation], contributions: BoundContributions
) -> list[Step]:
    """Make the steps for the contributions, the latent variables, and the matrices that no target moves."""
    moved = {component for each in parameters for component in each.priors}
    left = [c for c in layout.model.components if c not in moved and (c.prior.dimension or not c.prior.charted)]
    steps = list(contributions.steps)
    steps += latents.missing(state) + covariance_steps(state, layout, left, interweave=False) if left else []
    if not layout.gaussian:
        steps += latents.missing(state) + augmentation_steps(state, layout, refresh=contributions.refresh)
    return steps


class CollapsedSampler(GradientSampler):
    def __init__(self, layout: Layout, effect_blocks: EffectBlocks, name: str, description: str) -> None:
        self.effect_blocks, self.name, self.description = effect_blocks, name, f"{description}, builtin solver"
        blocks, coupled = effect_blocks.each, name == "collapsed"
        self.factors_equations = len(blocks) == 1
        super().__init__(layout, effect_blocks.parameters, effect_blocks.iteration_cost, coupled, blocks)

    @classmethod
    def whole(cls, layout: Layout, solver: str, worth: float) -> "CollapsedSampler":
        """Make the sampler that has one block, with all the effects and all the matrices."""
        block = EffectBlocks([LatentGaussian(layout, solver, worth, merge_fixed=True)], [Parameterisation.of(layout)])
        return cls(layout, block, "marginal-hamiltonian", "marginal Hamiltonian")

    @classmethod
    def by_term(cls, layout: Layout, solver: str) -> "CollapsedSampler":
        """Make the sampler that has a block for each large term.

        Residual matrices that have no conjugate draw get a block of their own, which has only the fixed effects.
        """
        blocks = EffectBlocks.by_term(layout, list(layout.model.random), solver)
        if (residual := [c for c in layout.model.residual_components if c.parameters]) or not blocks.each:
            blocks += EffectBlocks.of(layout, solver, [([], residual)])
        count = len(blocks.each)
        return cls(layout, blocks, "collapsed", f"collapsed Gibbs in {count} block{'s' * (count > 1)}")

    @property
    def expected_cost(self) -> float:
        return costs.collapsed(self.layout, self.iteration_cost)

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        contributions = self.contributions.bind(state)
        steps = self.effect_blocks.steps(state, parameters, mover, alone=not self.coupled)
        steps += remaining_steps(state, self.layout, parameters, contributions)
        return Scheme(steps, latents.missing(state), resume=contributions.resume)
