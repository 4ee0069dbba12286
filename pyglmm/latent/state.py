"""Where a chain is, and the operations on it that several steps need."""

import math
from typing import Any

import numpy as np

from pyglmm.compiled import Call, Cube, Indices, Matrix, Struct, Vector, kernel, run, scratch, view
from pyglmm.compiled.random import Random
from pyglmm.latent.blocks import Shape, Source
from pyglmm.latent.layout import Layout
from pyglmm.latent.tally import Tally
from pyglmm.linalg.dense import cholesky, copy, dot, invert, invert_lower, multiply
from pyglmm.linalg.sparse import Sparse, add_product, indices
from pyglmm.model.families.base import Likelihood


class Outcome(Struct):
    """The likelihood of some slots of a group."""

    response: int
    slot: int
    data: Likelihood
    density: Call
    category: Indices  # of each row, if there are cutpoints to estimate
    cutpoints: Vector  # those that are free
    standardised: int  # as in `Family`


class Group(Struct):
    """Blocks of one shape, as slots × blocks matrices. Slots are in the order of `Kind`."""

    start: int  # among all records
    intervals: int  # where the slots between bounds end
    active: int  # where the slots with a likelihood end
    observed: int  # where the observed slots end
    seen: int  # where the given slots end. The rest are missing
    residual_free: int  # whether it has no residuals
    cells: Indices
    covariances: Vector
    latent: Matrix
    predictor: Matrix
    residual: Matrix  # work
    standard: Matrix  # work
    paths: Cube  # each Ψ within a block, if some causes are latent
    coefficients: Vector  # the λ of each path
    outcomes: list[Outcome]  # the first `intervals` of them are for one slot each


class Effect(Struct):
    """The sizes of a random component, and its places among the matrices and in θ."""

    size: int
    levels: int
    rank: int
    cell: int  # among the covariance matrices
    first: int  # in θ, and in its innovations


class State(Struct):
    rng: Random
    values: Vector  # the next seven are parts of it
    deviance: Vector
    covariances: Vector
    cutpoints: Vector
    scalars: Vector
    effects: Vector
    latent: Vector
    predictor: Vector  # offset + Wθ
    offset: Vector
    design: Sparse
    multipliers: Vector  # of a design that varies
    random: list[Effect]
    groups: list[Group]
    tally: Tally
    iteration: int = 0
    tuning: int = 0  # 1 during burn-in


def new_state(layout: Layout, rng: Random, held: State | None = None) -> State:
    """Make a state. With `held`, it shares that state's offset and design, which hold the model's contributions."""
    model, values = layout.model, np.zeros(layout.size)
    names = "deviance", "covariances", "cutpoints", "scalars", "effects", "latent", "predictor"
    parts = {name: values[getattr(layout, name)] for name in names}
    parts["predictor"][:] = layout.offset
    parts["latent"][:] = layout.weigh(model.responses.start)
    for response, place in zip(model.responses.each, layout.cutpoint_slices, strict=True):
        parts["cutpoints"][place] = response.data.cutpoints[2:-1]
    for dispersion in model.dispersions:
        layout.matrix_of(dispersion, parts["covariances"])[:] = dispersion.start
    random = [
        Effect(
            size=c.size,
            levels=c.levels,
            rank=c.rank,
            cell=model.matrix_slices[c].start,
            first=model.effect_slices[c].start,
        )
        for c in model.plain_components
    ]
    return State(
        rng=rng,
        tally=Tally(),
        values=values,
        **_contributed(layout, held),
        random=random,
        groups=[_group(layout, shape, parts) for shape in layout.shapes],
        **parts,
    )


def _contributed(layout: Layout, held: State | None) -> dict[str, Any]:
    if held is not None:
        return {"offset": held.offset, "design": held.design, "multipliers": held.multipliers}
    return {
        "offset": layout.offset.copy(),
        "design": Sparse.of(layout.design, strips=False) if layout.varying else layout.sparse_design,
        "multipliers": layout.varying.start.copy() if layout.varying else np.zeros(0),
    }


def _group(layout: Layout, shape: Shape, parts: dict[str, Vector]) -> Group:
    place, size = layout.record_slices[shape], shape.records.shape
    first = place.start + size[1] * np.arange(size[0])
    paths = [matrix[first][:, first].toarray() for matrix in layout.paths] if layout.model.has_latent_causes else []
    return Group(
        start=place.start,
        intervals=shape.intervals,
        active=shape.active,
        observed=shape.observed,
        seen=shape.seen,
        residual_free=shape.residual_free,
        cells=indices(shape.cells.ravel()),
        covariances=parts["covariances"],
        latent=parts["latent"][place].reshape(size),
        predictor=parts["predictor"][place].reshape(size),
        residual=np.zeros(size),
        standard=np.zeros(size),
        paths=np.array(paths, order="C").reshape(-1, size[0], size[0]),
        coefficients=parts["scalars"],
        outcomes=[_outcome(layout, source, parts) for source in shape.sources],
    )


def _outcome(layout: Layout, source: Source, parts: dict[str, Vector]) -> Outcome:
    response = layout.model.responses.each[source.response]
    dispersion = parts["covariances"][layout.model.dispersion_cells(source.response)]
    data = Likelihood.of(layout.observations(source), len(response.records), dispersion)
    cutpoints, category = parts["cutpoints"][layout.cutpoint_slices[source.response]], response.data.category
    return Outcome(
        response=source.response,
        slot=source.slot,
        data=data,
        density=Call.of(response.family.density(response.data), data),
        category=indices(category[source.rows] if len(cutpoints) and category is not None else []),
        cutpoints=cutpoints,
        standardised=response.family.standardised,
    )


@kernel
def predict(state: State) -> None:
    copy(state.offset, state.predictor)
    add_product(state.design, state.effects, state.predictor)


@kernel
def gather_cells(covariances: Vector, cells: Indices, out: Matrix) -> None:
    """Make a matrix from these cells of the model's covariance matrices, which are listed row by row."""
    flat = view(out, 0, (out.size,))
    for i in range(len(flat)):
        flat[i] = covariances[cells[i]]


@kernel
def gather(group: Group, first: int, out: Matrix) -> None:
    """Set `out` to the residual covariance matrix of the slots from `first` on, as many as it has room for."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = group.covariances[group.cells[(first + i) * len(group.latent) + first + j]]


@kernel
def make_invertible(covariance: Matrix) -> None:
    """Give a variance of 1 to each slot that has no residual. It is independent of the rest, so they are unaffected."""
    for i in range(len(covariance)):
        if covariance[i, i] == 0:
            covariance[i, i] = 1.0


@kernel
def find_residuals(group: Group) -> None:
    for i in range(len(group.latent)):
        for j in range(group.latent.shape[1]):
            group.residual[i, j] = group.latent[i, j] - group.predictor[i, j]


@kernel
def condition(group: Group, first: int, low: int, root: Matrix) -> float:
    """Find the distribution of len(root) slots from `low`, given the other slots from `first` on.

    Its precision is root rootᵀ, whose log determinant is returned. The first rows of `group.standard` become
    rootᵀ (latent - conditional mean), which is standard normal.
    """
    size, count = len(group.latent) - first, len(root)
    precision, inverse, gain = scratch((size, size)), scratch((count, count)), scratch((count, size))
    reach, rows = scratch((count, size)), scratch((count, size))
    for i in range(count):  # how each of these slots moves the residuals: through paths, others' as well as its own
        for j in range(size):
            reach[i, j] = low + i == first + j
            for p in range(len(group.paths)):
                reach[i, j] -= group.coefficients[p] * group.paths[p, first + j, low + i]
    gather(group, first, precision)
    make_invertible(precision)
    invert(precision, precision)
    multiply(reach, precision, rows)
    for i in range(count):
        for j in range(count):
            root[i, j] = dot(rows[i], reach[j])
    log_det = cholesky(root, root)
    invert_lower(root, inverse)
    multiply(inverse, rows, gain)
    find_residuals(group)
    multiply(gain, group.residual[first:], group.standard[:count])
    return log_det


@kernel
def centre(group: Group, outcome: Outcome) -> None:
    """Give an outcome of one slot that slot's mean and standard deviation, given the rest of the block."""
    root = scratch((1, 1))
    condition(group, 0, outcome.slot, root)
    sd = outcome.data.scale = 1 / root[0, 0]
    for i in range(group.latent.shape[1]):
        outcome.data.latent[0, i] = group.latent[outcome.slot, i] - sd * group.standard[0, i]


@kernel
def evaluate(group: Group, outcome: Outcome) -> None:
    """Evaluate an outcome's likelihood and its slope at the group's latent variables."""
    for j in range(len(outcome.data.latent)):
        copy(group.latent[outcome.slot + j], outcome.data.latent[j])
    run(outcome.density)


@kernel
def anchor_unit(outcome: Outcome) -> float:
    """The unit in which an outcome's latent variables stay as they are when its dispersion changes."""
    return 1 / outcome.data.dispersion[0] if outcome.standardised else 1.0


@kernel
def set_bounds(outcome: Outcome) -> None:
    """Set the bounds of an outcome's liabilities from its cutpoints, after those have changed."""
    free = len(outcome.cutpoints)
    edges = scratch((free + 3,))
    edges[0], edges[1], edges[free + 2] = -math.inf, 0.0, math.inf
    copy(outcome.cutpoints, edges[2 : free + 2])
    for i in range(len(outcome.category)):
        outcome.data.y[0, i], outcome.data.y[1, i] = edges[outcome.category[i]], edges[outcome.category[i] + 1]
