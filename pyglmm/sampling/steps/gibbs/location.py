"""All location effects in one block, given the latent variables and the matrices.

A factor of C gives a draw directly. Without one, solving C θ = Wᵀ R⁻¹ (l + e⋆) + G⁻¹ θ⋆ gives a draw, if e⋆ and θ⋆ are
drawn from their priors (García-Cortés and Sorensen 2001). A single-site sweep moves θ on from where it is. Missing
records are integrated out, so they must be imputed before any step conditions on them.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.compiled.random import fill_normal
from pyglmm.latent.factorisation import Factorisation, draw_effects, factorise, read_data
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.state import State, gather, predict
from pyglmm.linalg.dense import copy, multiply, whitener
from pyglmm.linalg.sparse import Sparse, add_transposed_product
from pyglmm.linalg.sweeps import SingleSite
from pyglmm.sampling.steps.base import Step


class _Perturbation(Struct):
    here: Factorisation
    roots: Sparse
    fixed: int  # how many fixed effects there are
    noise: Vector  # for θ, and then for the records
    scaled: Vector


def location(state: State, gaussian: LatentGaussian) -> Step:
    here, layout = gaussian.factorisation(state), gaussian.layout
    if gaussian.factors:
        return Step(Call.of(_draw_directly, here))
    if isinstance(gaussian.analysis.method, SingleSite):
        return Step(Call.of(_sweep, here))
    noise, scaled = np.zeros((2, len(state.effects) + len(state.latent)))
    step = _Perturbation(here=here, roots=layout.all_roots, fixed=len(layout.centre), noise=noise, scaled=scaled)
    return Step(Call.of(_draw_by_perturbation, step))


@kernel
def _draw_directly(here: Factorisation) -> None:
    read_data(here)
    factorise(here)
    draw_effects(here, finite(here.log_det))
    predict(here.state)


@kernel
def _sweep(here: Factorisation) -> None:
    system = here.equations.solver.system
    fill_normal(here.state.rng, system.white)
    copy(here.state.effects, system.solution)
    _take_solution(here)


@kernel
def _take_solution(here: Factorisation) -> None:
    solver, effects = here.equations.solver, here.state.effects
    read_data(here)
    factorise(here)
    run(solver.backward)
    copy(solver.system.solution, effects)
    if math.isnan(solver.system.log_det):
        effects[:] = math.nan
    predict(here.state)


@kernel
def _draw_by_perturbation(step: _Perturbation) -> None:
    state, count = step.here.state, len(step.here.state.effects)
    fill_normal(state.rng, step.noise)
    copy(step.noise, step.scaled[: step.fixed])
    for effect in state.random:
        root = scratch((effect.size, effect.size))
        whitener(view(state.covariances, effect.cell, root.shape), root)
        shape = effect.size, effect.levels
        multiply(root.T, view(step.noise, effect.first, shape), view(step.scaled, effect.first, shape))
    for group in state.groups:
        root, shape = scratch((group.seen, group.seen)), (group.seen, group.latent.shape[1])
        gather(group, 0, root)
        whitener(root, root)
        multiply(root.T, view(step.noise, count + group.start, shape), view(step.scaled, count + group.start, shape))
    step.here.shift[:] = 0.0
    add_transposed_product(step.roots, step.scaled, step.here.shift)
    add_transposed_product(state.design, step.scaled[count:], step.here.shift)
    _take_solution(step.here)
