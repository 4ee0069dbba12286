"""The steps between a chain's state and the rotated space of the spectral target.

Each costs a product with the n × n matrix U, which is bound by memory traffic and is most of an iteration's time. With
complete data and no other term, the rotated responses never change and nothing depends on the effects. The sampler then
runs several iterations ahead, and one product rotates all their effects back.
"""

import math

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, run, scratch, view
from pyglmm.compiled.random import fill_normal
from pyglmm.latent.record_table import RecordTable
from pyglmm.latent.spectrum import Spectrum
from pyglmm.latent.state import State, predict
from pyglmm.linalg.dense import add_scaled, cholesky, copy, invert_lower, multiply
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product, indicators, indices
from pyglmm.linalg.thin import thin_product
from pyglmm.sampling.samplers.spectral.rotated_location import RotatedLocation, draw_rotated_effects, set_residuals
from pyglmm.sampling.steps.base import Step


class _EmptyCells(Struct):
    """Consecutive rows of the table that lack the same cells."""

    first: int
    count: int
    seen: int
    order: Indices  # of the columns, the observed ones first


class _Forward(Struct):
    state: State
    location: RotatedLocation
    records: Sparse  # cells × records, for the observed cells
    design: Sparse  # cells × θ, for the fixed effects and the term's
    gaps: list[_EmptyCells]
    shares: Matrix  # of the cells, or nothing if none is partly observed
    summation: Sparse
    vectors: Matrix  # U, or nothing if K is diagonal
    values: Matrix  # of the cells
    sums: Matrix


def rotate_forward(state: State, location: RotatedLocation, table: RecordTable, spectrum: Spectrum) -> Step:
    """Make the step that imputes the table's empty cells and rotates it. The state's predictor must be up to date."""
    observed, rows = table.observed, len(table.owners)
    starts = np.flatnonzero(np.append(True, (observed[:, 1:] != observed[:, :-1]).any(axis=0))).tolist()
    gaps = [
        _EmptyCells(
            first=i, count=stop - i, seen=observed[:, i].sum(), order=indices(np.argsort(~observed[:, i], stable=True))
        )
        for i, stop in zip(starts, [*starts[1:], rows], strict=True)
        if not observed[:, i].all()
    ]
    step = _Forward(
        state=state,
        location=location,
        records=Sparse.of(indicators(np.where(observed, table.records, -1).ravel(), len(state.latent))),
        design=Sparse.of(table.design()),
        gaps=gaps,
        shares=np.ascontiguousarray(table.shares[: len(observed) if location.spectral.replicates.any() else 0]),
        summation=Sparse.of(spectrum.summation),
        vectors=spectrum.basis[: len(table.levels)],
        values=np.zeros(observed.shape),
        sums=np.zeros((len(observed), len(table.levels))),
    )
    return Step(Call.of(_forward, step))


@kernel
def _forward(step: _Forward) -> None:
    state, location, values, sums = step.state, step.location, step.values, step.sums
    cells, residuals = view(values, 0, (values.size,)), scratch(state.latent.shape)
    copy(state.latent, residuals)
    add_scaled(-1.0, state.predictor, residuals)
    cells[:] = 0.0
    add_product(step.records, residuals, cells)
    for gaps in step.gaps:
        _impute(step, gaps)
    for a in range(len(step.shares)):
        _fill_up(step, a)
    copy(state.effects, location.beta)
    add_product(step.design, state.effects, cells)
    sums[:] = 0.0
    for a in range(len(values)):
        add_product(step.summation, values[a], sums[a])
    rotated = scratch(sums.shape)
    thin_product(sums, step.vectors, False, rotated[: len(sums) if len(step.vectors) else 0])
    for a in range(len(values)):
        copy(rotated[a] if len(step.vectors) else sums[a], location.responses[a][: sums.shape[1]])
        deviations = location.responses[a][sums.shape[1] :]
        if len(deviations):
            deviations[:] = 0.0
            add_transposed_product(step.summation, sums[a], deviations)
            for i in range(len(deviations)):
                deviations[i] = values[a, i] - deviations[i]
    set_residuals(location)


@kernel
def _impute(step: _Forward, gaps: _EmptyCells) -> None:
    """Impute some rows' empty cells.

    With R = L Lᵀ in the gaps' order, the residuals are L times innovations. The observed cells fix the first of those.
    """
    size, seen, spectral = len(gaps.order), gaps.seen, step.location.spectral
    root, inverse = scratch((size, size)), scratch((seen, seen))
    residuals, innovations = scratch((size, gaps.count)), scratch((size, gaps.count))
    for i in range(size):
        copy(step.values[gaps.order[i]][gaps.first :], residuals[i])
        for j in range(i + 1):
            root[i, j] = step.state.covariances[spectral.residual_cells[gaps.order[i] * size + gaps.order[j]]]
    cholesky(root, root)
    invert_lower(root, inverse)
    multiply(inverse, residuals, innovations[:seen])
    fill_normal(step.state.rng, view(innovations, seen * gaps.count, ((size - seen) * gaps.count,)))
    multiply(root[seen:], innovations, residuals[seen:])
    for i in range(seen, size):
        copy(residuals[i], step.values[gaps.order[i]][gaps.first : gaps.first + gaps.count])


@kernel
def _fill_up(step: _Forward, column: int) -> None:
    """Draw the replicate that each partly observed cell lacks, and give the cell the pooled residual of the two.

    The contrast of the two is free of the effects, but has the column's residual variance, so the target is told of it.
    """
    spectral, residuals, noise = step.location.spectral, step.values[column], scratch((step.values.shape[1],))
    sd, squares = math.sqrt(step.state.covariances[spectral.residual_cells[column * (len(step.values) + 1)]]), 0.0
    fill_normal(step.state.rng, noise)
    for i in range(len(residuals)):
        share = step.shares[column, i]
        if 0 < share < 1:
            seen, unseen = math.sqrt(share), math.sqrt(1 - share)
            squares += (unseen * residuals[i] - seen * sd * noise[i]) ** 2
            residuals[i] = seen * residuals[i] + unseen * sd * noise[i]
    spectral.contrast_squares[column] = squares


class _Backward(Struct):
    state: State
    location: RotatedLocation
    steps: list[Call]  # that move G, R and β
    burnin: int
    feedback: int  # whether other steps depend on the effects, even in burn-in
    basis: Matrix
    conditional_root: Matrix
    scatter: Sparse  # to the term's part of θ, from one iteration's rows of `unrotated`
    first: int  # where the term's part of θ starts
    count: int
    turn: Vector  # one number: which iteration of the batch is next
    covariances: Matrix  # a row for each iteration of a batch
    betas: Matrix
    unrotated: Matrix  # a row for each trait of each iteration


def rotate_back(
    state: State,
    location: RotatedLocation,
    table: RecordTable,
    spectrum: Spectrum,
    steps: list[Step],
    burnin: int,
    batch: int,
) -> Step:
    """Run `steps`, draw the effects and put them into the state. A `batch` of 0 is one iteration with feedback."""
    places, traits, size = table.effect_places(), len(table.records), max(batch, 1)
    first = places[places >= 0].min()
    to_effects = indicators(np.where(places >= 0, places - first, -1).ravel(), places.max() + 1 - first).T
    step = _Backward(
        state=state,
        location=location,
        steps=[inner.call for inner in steps],
        burnin=burnin,
        feedback=not batch,
        basis=spectrum.basis,
        conditional_root=spectrum.conditional_root,
        scatter=Sparse.of(
            to_effects @ sparse.block_diag([spectrum.scatter / (root * table.copies) for root in table.column_roots])
        ),
        first=first,
        count=to_effects.shape[0],
        turn=np.zeros(1),
        covariances=np.zeros((size, len(state.covariances))),
        betas=np.zeros((size, len(location.beta))),
        unrotated=np.zeros((size * traits, spectrum.scatter.shape[1])),
    )
    memory = location.beta, step.turn, step.covariances, step.betas, step.unrotated
    return Step(Call.of(_backward, step), (*memory, *(array for inner in steps for array in inner.memory)))


@kernel
def _backward(step: _Backward) -> None:
    state, traits = step.state, len(step.location.responses)
    if state.iteration < step.burnin and not step.feedback:
        for call in step.steps:
            run(call)
        return
    turn = int(step.turn[0])
    step.turn[0] = (turn + 1) % len(step.betas)
    if not turn:
        _run_batch(step)
    effects, unrotated = state.effects[step.first : step.first + step.count], step.unrotated[turn * traits :]
    copy(step.covariances[turn], state.covariances)
    copy(step.betas[turn], state.effects[: step.betas.shape[1]])
    effects[:] = 0.0
    add_product(step.scatter, view(unrotated, 0, (traits * unrotated.shape[1],)), effects)
    predict(state)


@kernel
def _run_batch(step: _Backward) -> None:
    location, traits, rows = step.location, len(step.location.responses), len(step.unrotated)
    others, rank = step.conditional_root.shape
    rotated, innovations, extra = scratch((rows, location.levels)), scratch((rows, rank)), scratch((rows, others))
    for turn in range(len(step.betas)):
        for call in step.steps:
            run(call)
        low, high = turn * traits, (turn + 1) * traits
        draw_rotated_effects(location, rotated[low:high], innovations[low:high])
        copy(step.state.covariances, step.covariances[turn])
        copy(location.beta, step.betas[turn])
    thin_product(innovations, step.conditional_root, True, extra)
    thin_product(rotated, step.basis, True, step.unrotated[: rows if len(step.basis) else 0])
    for row in range(rows):
        if len(step.basis):
            add_scaled(1.0, extra[row], step.unrotated[row][location.levels :])
        else:
            copy(rotated[row], step.unrotated[row][: location.levels])
            copy(innovations[row], step.unrotated[row][location.levels :])
