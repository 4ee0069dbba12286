"""Blocks of effects, each integrated out in turn while its own covariance matrices move.

With one block this is Hamiltonian Monte Carlo on the marginal posterior, which suits many (co)variances. With several
it is the collapsed Gibbs sampler of Papaspiliopoulos, Roberts and Zanella (2020): crossed factors, whose joint
equations would fill in, each share a block with the fixed effects, and an iteration's cost is linear in the records.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, kernel
from pyglmm.latent.effect_block import EffectBlock
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, predict
from pyglmm.linalg.builtin import Builtin
from pyglmm.model.model import Component, Term
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.augmentation import augmentation_steps
from pyglmm.sampling.steps.gibbs.sweep import covariance_steps
from pyglmm.sampling.targets.collapsed import Collapsed, condition, draw_block
from pyglmm.sampling.targets.coordinates import Parameterisation

_FEW_EFFECTS = 100  # a term with no more than this can share any block
_MOST_PARTNERS = 3  # effects of a small term for each of a large one's, up to which it joins that block as a guest
FACTORS_PER_ITERATION = 12  # with gradients at about three each


@dataclass(frozen=True, eq=False)
class EffectBlocks:
    """Blocks of effects, and for each the components whose matrices move with it."""

    each: list[EffectBlock]
    moved: list[list[Component]]

    @classmethod
    def whole(cls, layout: Layout, solver: str, worth: float) -> "EffectBlocks":
        return cls([EffectBlock(layout, layout.model.random_components, solver, worth)], [layout.model.components])

    @classmethod
    def by_term(cls, layout: Layout, terms: list[Term], solver: str) -> "EffectBlocks":
        """A block for each large term. A small term moves with the large one that is most nearly nested in it."""
        large = large_terms(terms) or terms[:1]
        members = {term: list(term.components) for term in large}
        moved = {term: list(term.components) for term in large}
        for small in (term for term in terms if term not in large):
            partners = {term: _partners(small, term) for term in large}
            moved[owner := min(large, key=partners.__getitem__)] += small.components
            for term in large:
                members[term] += small.components * (term is owner or partners[term] <= _MOST_PARTNERS)
        each = [EffectBlock(layout, sorted(own, key=layout.model.components.index), solver) for own in members.values()]
        return cls(each, [[c for c in own if c.prior.charted] for own in moved.values()])

    @property
    def factored(self) -> bool:
        return all(isinstance(block.analysis.method, Builtin) for block in self.each)

    @property
    def iteration_cost(self) -> float:
        return sum(
            FACTORS_PER_ITERATION * (block.analysis.cost + 300 * len(block.sources) + 2000) for block in self.each
        )

    def parameters(self, layout: Layout) -> list[Parameterisation]:
        return [Parameterisation.of(layout, own) for own in self.moved]

    def steps(self, state: State, parameters: list[Parameterisation], mover: Mover) -> list[Step]:
        """The first of `parameters` are these blocks'. The state's predictor is not kept up to date."""
        steps = []
        for number, block in enumerate(self.each):
            collapsed = Collapsed.of(state, parameters[number], block)
            steps += [Step(Call.of(_condition, collapsed))] * (not collapsed.whole)
            steps += [*mover(number, collapsed.target()), Step(Call.of(draw_block, collapsed))]
        return steps


def large_terms(terms: list[Term]) -> list[Term]:
    return [term for term in terms if term.design.shape[1] > _FEW_EFFECTS]


def _partners(small: Term, large: Term) -> float:
    pairs = sparse.csr_array(abs(large.design).T @ abs(small.design))
    return pairs.nnz / max(int(np.count_nonzero(np.diff(pairs.indptr))), 1)


def remaining_steps(state: State, layout: Layout, parameters: list[Parameterisation]) -> list[Step]:
    """Gibbs steps for the latent variables, and the matrices that no target moves. They need the predictor."""
    moved = {component for own in parameters for component in own.priors}
    left = [c for c in layout.model.components if c not in moved and (c.prior.dimension or not c.prior.charted)]
    steps = latents.missing(state) + covariance_steps(state, layout, left, interweave=False) if left else []
    return steps if layout.gaussian else steps + latents.missing(state) + augmentation_steps(state, layout)


class CollapsedSampler(GradientSampler):
    def __init__(self, layout: Layout, blocks: EffectBlocks) -> None:
        self.blocks, count = blocks, len(blocks.each)
        self.factors_equations = count == 1
        self.name = "collapsed" if count > 1 else "marginal-hamiltonian"
        self.description = f"collapsed Gibbs in {count} blocks" if count > 1 else "marginal Hamiltonian"
        self.description += ", builtin solver"
        super().__init__(layout, blocks.parameters(layout), blocks.iteration_cost, coupled=count > 1)

    @property
    def expected_cost(self) -> float:
        return costs.collapsed(self.layout, self.iteration_cost) if self.blocks.factored else math.inf

    @property
    def sound(self) -> bool:
        return self.blocks.factored and super().sound

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        steps = [*self.blocks.steps(state, parameters, mover), Step(Call.of(predict, state))]
        return Scheme(steps + remaining_steps(state, self.layout, parameters), latents.missing(state))


@kernel
def _condition(collapsed: Collapsed) -> None:
    condition(collapsed)
