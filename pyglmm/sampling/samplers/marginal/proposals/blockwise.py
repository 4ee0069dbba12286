"""Proposals for one block of φ at a time, each about a skewed t of its own.

A series of trials has a few coordinates for each site. That is too many for one proposal, but sites say little about
each other, so each can be drawn nearly afresh. Blocks of one coordinate suit a weak field beside a nugget, whose
correlations are free only while its variance is small.
"""

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, kernel, scratch
from pyglmm.compiled.random import uniform
from pyglmm.latent.state import State
from pyglmm.linalg.dense import copy
from pyglmm.linalg.sparse import indices
from pyglmm.sampling.samplers.marginal.proposals.skew_t import SkewT, propose
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal, learn_nothing
from pyglmm.sampling.targets.base import Target
from pyglmm.sampling.targets.coordinates import Parameterisation

_TIED = 0.3  # the correlation between two coordinates, past which they are in one block
_STEP_SIZES = np.array([1.0, 1.0, 0.6, 0.25])
_DF = 6.0
_ITERATIONS_PER_DRAW = 4  # a guess, for the weight that burn-in has against the pilot run


class _Block(Struct):
    places: Indices  # in φ
    reference: SkewT


class Blockwise(Struct):
    move: Move
    blocks: list[_Block]

    @classmethod
    def of(
        cls, state: State, target: Target, blocks: list[np.ndarray], mode: np.ndarray, covariance: np.ndarray
    ) -> "Blockwise":
        each = [
            _Block(places=indices(places), reference=SkewT.of(mode[places], covariance[np.ix_(places, places)]))
            for places in blocks
        ]
        return cls(move=Move.of(state, target), blocks=each)

    def proposal(self) -> Proposal:
        memory = tuple(array for block in self.blocks for array in block.reference.memory)
        return Proposal(self.move, Call.of(_draw, self), Call.of(learn_nothing, self.move), memory, len(self.blocks))

    def refit(self, draws: np.ndarray) -> None:
        for block in self.blocks:
            block.reference.refit(draws[:, block.places], np.ones(len(draws)), len(draws) / _ITERATIONS_PER_DRAW)


def find_blocks(parameters: Parameterisation, covariance: np.ndarray) -> list[np.ndarray]:
    """Split the places of φ by its approximate covariance matrix. No matrix or field is split."""
    from scipy.sparse.csgraph import connected_components

    sd, layout = np.sqrt(covariance.diagonal()), parameters.layout
    tied = np.abs(covariance) > _TIED * np.outer(sd, sd)
    for component in layout.model.components:
        places = parameters.among([component, *component.parameters])
        tied[np.ix_(places, places)] = True
    count, block = connected_components(tied)
    return [np.flatnonzero(block == number) for number in range(count)]


@kernel
def _draw(blockwise: Blockwise) -> None:
    move, block = blockwise.move, blockwise.blocks[blockwise.move.repeat]
    before, after = scratch(block.places.shape), scratch(block.places.shape)
    for j in range(len(before)):
        before[j] = move.origin[block.places[j]]
    step_size = _STEP_SIZES[int(uniform(move.rng) * len(_STEP_SIZES))]
    move.log_hastings = propose(move.rng, block.reference, step_size, _DF, before, after)
    copy(move.origin, move.proposed)
    for j in range(len(after)):
        move.proposed[block.places[j]] = after[j]
