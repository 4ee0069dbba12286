"""What the records say of a marker term's genomic values, given everything else.

Individual i has a precision matrix Wᵢ, summed over its records, and a vector rᵢ of residuals times that precision.
Missing records are integrated out, so Wᵢ may be singular. For a marker with genotypes x and effects α, the information
is Σ xᵢ² Wᵢ, and the right-hand side is Σ xᵢ rᵢ plus the information times α.

Unless the design is exact, W and r are those of a Gaussian stand-in for the likelihood, which chunks.py corrects.
"""

import numpy as np

from pyglmm.compiled import Cube, Indices, Matrix, Struct, Vector, inline, kernel, scratch
from pyglmm.latent.state import Group, State, gather, make_invertible
from pyglmm.linalg.codes import Codes, add_row, aligned_zeros, row_times
from pyglmm.linalg.dense import invert
from pyglmm.linalg.sparse import indices
from pyglmm.sampling.steps.markers.design import MarkedBlocks, MarkerDesign, SlotPair


class _Pair(Struct):
    first_slot: int
    second_slot: int
    first_trait: int
    second_trait: int
    pattern: int


class _Slot(Struct):
    """One row of `MarkedBlocks`."""

    traits: Indices
    individuals: Indices
    roots: Vector


class _Blocks(Struct):
    group: Group
    slots: list[_Slot]
    pairs: list[_Pair]


class Records(Struct):
    """One chain's W and r, for the individuals that have records, and the genotypes that they are regressed on."""

    matrix: Codes
    order: Indices
    recorded: int
    groups: list[_Blocks]
    squares: Matrix  # patterns × markers
    first_pattern: Vector
    precisions: Cube  # patterns × traits × traits. Wᵢ is their sum, each times the individual's weight in its pattern
    weights: Cube  # traits × traits × individuals: W
    residuals: Matrix  # traits × individuals: r
    exact: int  # as in the design. Exact records have no use for the fields below
    learnt_patterns: Matrix  # the last patterns, one for each trait, if the design has curved records
    point: Matrix  # traits × individuals: the genomic values at which the true likelihood is evaluated
    log_likelihood: float = 0.0  # at that point


def new_records(state: State, design: MarkerDesign) -> Records:
    size, padded, squares = len(design.term.traits), design.padded, design.squares
    learnt = aligned_zeros(size * padded).reshape(size, padded)[: size * design.curved]
    if design.curved:  # each chain then has sums of squares of its own
        squares = np.vstack([squares, np.zeros((size, squares.shape[1]))])
    return Records(
        matrix=design.matrix,
        order=design.order,
        recorded=design.recorded,
        groups=[_blocks(state, blocks, pairs) for blocks, pairs in zip(design.blocks, design.pairs, strict=True)],
        squares=squares,
        first_pattern=design.first_pattern if len(design.squares) else learnt[0],
        precisions=np.zeros((len(squares), size, size)),
        weights=aligned_zeros(size * size * padded).reshape(size, size, padded),
        residuals=aligned_zeros(size * padded).reshape(size, padded),
        exact=design.exact,
        learnt_patterns=learnt,
        point=np.zeros((size, 0 if design.exact else padded)),
    )


def _blocks(state: State, blocks: MarkedBlocks, pairs: list[SlotPair]) -> _Blocks:
    rows = zip(blocks.traits, blocks.individuals, blocks.roots, strict=True)
    slots = [_Slot(traits=indices(traits), individuals=indices(ids), roots=roots) for traits, ids, roots in rows]
    cells = [
        _Pair(first_slot=a, second_slot=b, first_trait=first, second_trait=second, pattern=pattern)
        for (a, b), (first, second), pattern in pairs
    ]
    return _Blocks(group=state.groups[blocks.group], slots=slots, pairs=cells)


@kernel
def residual_precision(group: Group, out: Matrix) -> None:
    """Invert the residual covariance matrix of a group's seen slots. One that has no residual gets a precision of 1."""
    gather(group, 0, out)
    make_invertible(out)
    invert(out, out)


@kernel
def collect(records: Records) -> None:
    """Make W and r afresh from the residuals of the blocks."""
    records.precisions[:] = 0.0
    records.weights[:] = 0.0
    records.residuals[:] = 0.0
    for blocks in records.groups:
        group = blocks.group
        precision = scratch((group.seen, group.seen))
        residual_precision(group, precision)
        for a in range(group.seen):
            for b in range(group.seen):
                slot, other = blocks.slots[a], blocks.slots[b]
                for n in range(len(slot.roots)):
                    trait, i, factor = slot.traits[n], slot.individuals[n], slot.roots[n] * precision[a, b]
                    records.residuals[trait, i] += factor * (group.latent[b, n] - group.predictor[b, n])
                    records.weights[trait, other.traits[n], i] += factor * other.roots[n] * (other.individuals[n] == i)
        for pair in blocks.pairs:
            value = precision[pair.first_slot, pair.second_slot]
            records.precisions[pair.pattern, pair.first_trait, pair.second_trait] += value


@inline
def marker_information(records: Records, j: int, t: int, u: int) -> float:
    """Give the element for two traits of marker j's information."""
    value = 0.0
    for pattern in range(len(records.precisions)):
        value += records.squares[pattern, j] * records.precisions[pattern, t, u]
    return value


@inline
def regress(records: Records, j: int, following: int, effects: Matrix, information: Matrix, rhs: Vector) -> None:
    """Make the equations of marker j's effects given all others. The marker `following` will be wanted next."""
    for t in range(len(rhs)):
        rhs[t] = row_times(records.matrix, j, records.residuals[t, : records.recorded], following)
        for u in range(len(rhs)):
            value = information[t, u] = marker_information(records, j, t, u)
            rhs[t] += value * effects[u, j]


@inline
def follow(records: Records, j: int, change: Vector) -> None:
    """Bring r up to date with a change in marker j's effects. With one pattern, that takes one pass for each trait."""
    for t in range(len(change)):
        residuals = records.residuals[t, : records.recorded]
        if len(records.precisions) == 1:
            factor = 0.0
            for u in range(len(change)):
                factor -= records.precisions[0, t, u] * change[u]
            add_row(records.matrix, j, factor, records.first_pattern, residuals)
        else:
            for u in range(len(change)):
                add_row(records.matrix, j, -change[u], records.weights[t, u], residuals)
