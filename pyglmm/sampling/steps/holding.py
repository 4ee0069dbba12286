"""Conditioning a block of a series on the effects that are outside it."""

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.latent.effect_block import Bilinear
from pyglmm.latent.series import SeriesBlock
from pyglmm.linalg.dense import copy
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.collapsed import Collapsed


class _Holding(Struct):
    collapsed: Collapsed
    known: Vector
    held: Sparse
    shifts: Sparse
    precision: Bilinear
    residuals: Vector


def holding(collapsed: Collapsed, block: SeriesBlock) -> Step:
    own = _Holding(
        collapsed=collapsed,
        known=block.known,
        held=Sparse.of(block.held),
        shifts=Sparse.of(block.shifts.matrix),
        precision=Bilinear.of([block.precision]),
        residuals=np.zeros(len(block.known)),
    )
    return Step(Call.of(_hold, own))


@kernel
def _hold(own: _Holding) -> None:
    """Subtract the effects outside the block from the responses, and give the block's target what is left."""
    c, terms, e = own.collapsed, own.precision, own.residuals
    copy(own.known, e)
    add_product(own.held, c.state.effects, e)
    c.responses.weights[:], c.squares[:], c.point.stale = 0.0, 0.0, True
    add_product(own.shifts, e, c.responses.weights)
    for t in range(len(terms.weights)):
        c.squares[terms.sources[t]] += terms.weights[t] * e[terms.rows[t]] * e[terms.columns[t]]
