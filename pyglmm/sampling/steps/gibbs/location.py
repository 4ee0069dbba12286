"""All location effects in one block, by García-Cortés and Sorensen (2001).

Solving C θ = Wᵀ R⁻¹ (l + e⋆) + G⁻¹ θ⋆, with e⋆ and θ⋆ drawn from their priors, gives a draw of θ from its conditional
distribution. It needs no factor of C, so it serves every solver. Missing records are integrated out, so they must be
imputed before any step conditions on them.

A single-site sweep uses the same equations, without the draws from the priors.
"""

import math
from itertools import chain

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run, scratch, view
from pyglmm.compiled.random import fill_normal
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, gather, predict
from pyglmm.linalg.dense import copy, multiply, square_lower, whitener
from pyglmm.linalg.equations import Analysis, Equations, prepare
from pyglmm.linalg.sparse import Sparse, add_transposed_product
from pyglmm.linalg.sweeps import SingleSite
from pyglmm.model.model import slices
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.structural.varying_design import VaryingDesign


class _Location(Struct):
    state: State
    single_site: int
    equations: Equations
    extras: list[Call]  # that fill in further precisions
    roots: Sparse
    prior_shift: Vector
    residual_cell: int  # where the groups' precisions start
    noise: Vector  # for θ, and then for the records
    scaled: Vector


def analyse(layout: Layout, solver: str, varying: VaryingDesign | None = None) -> Analysis:
    sources = slices([shape.seen**2 for shape in layout.shapes], layout.model.zero_cell + 1)
    constant = (layout.residual_shares(shape, at.start) for shape, at in zip(layout.shapes, sources, strict=True))
    residual = varying.shares(sources) if varying else chain.from_iterable(constant)
    return Analysis([*layout.prior_shares(), *residual], layout.nodes, solver)


def location(
    state: State, layout: Layout, analysis: Analysis, varying: VaryingDesign | None, multipliers: Vector
) -> Step:
    precisions = layout.precisions(sum(shape.seen**2 for shape in layout.shapes) + (varying.products if varying else 0))
    length = len(state.effects) + len(state.latent)
    step = _Location(
        state=state,
        single_site=isinstance(analysis.method, SingleSite),
        equations=analysis.equations(precisions),
        extras=[varying.multiply_precisions(precisions, multipliers)] if varying else [],
        roots=layout.all_roots,
        prior_shift=layout.prior_shift,
        residual_cell=len(state.covariances),
        noise=np.zeros(length),
        scaled=np.zeros(length),
    )
    return Step(Call.of(_draw, step))


@kernel
def _draw(step: _Location) -> None:
    state, solver = step.state, step.equations.solver
    system, fixed, count = solver.system, len(step.prior_shift), len(state.effects)
    if step.single_site:
        step.noise[:] = 0.0
        fill_normal(state.rng, system.white)
        copy(state.effects, system.solution)
    else:
        fill_normal(state.rng, step.noise)
    copy(step.noise, step.scaled[:fixed])
    for effect in state.random:
        _perturb_prior(step, effect.cell, effect.first, effect.size, effect.levels)
    cell = step.residual_cell
    for index in range(len(state.groups)):
        cell += _perturb_records(step, index, cell)
    for extra in step.extras:
        run(extra)
    system.rhs[:] = 0.0
    copy(step.prior_shift, system.rhs[:fixed])
    add_transposed_product(step.roots, step.scaled, system.rhs)
    add_transposed_product(state.design, step.scaled[count:], system.rhs)
    prepare(step.equations)
    run(solver.forward)
    run(solver.backward)
    copy(system.solution, state.effects)
    if math.isnan(system.log_det):
        state.effects[:] = math.nan
    predict(state)


@kernel
def _perturb_prior(step: _Location, cell: int, first: int, size: int, levels: int) -> None:
    root = scratch((size, size))
    whitener(view(step.state.covariances, cell, root.shape), root)
    square_lower(root, view(step.equations.precisions, cell, root.shape))
    multiply(root.T, view(step.noise, first, (size, levels)), view(step.scaled, first, (size, levels)))


@kernel
def _perturb_records(step: _Location, index: int, cell: int) -> int:
    """Returns how many precisions the group has."""
    state, group = step.state, step.state.groups[index]
    shape, first = (group.seen, group.latent.shape[1]), len(state.effects) + group.start
    root, offset, noise = (
        scratch((shape[0], shape[0])),
        view(state.offset, group.start, shape),
        view(step.noise, first, shape),
    )
    gather(group, 0, root)
    whitener(root, root)
    square_lower(root, view(step.equations.precisions, cell, root.shape))
    for i in range(shape[0]):
        for j in range(i + 1):
            for block in range(shape[1]):
                noise[i, block] += root[i, j] * (group.latent[j, block] - offset[j, block])
    multiply(root.T, noise, view(step.scaled, first, shape))
    return root.size
