"""A centred draw of a covariance matrix, between moves of the non-centred target (Yu and Meng 2011).

A Hamiltonian trajectory moves a variance slowly where the records determine the effects, and a draw given the effects
moves it quickly just there. The effects u = (L ⊗ F) z stay as they are, so z is rewritten for the new root L.
"""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run, scratch
from pyglmm.latent.state import State
from pyglmm.linalg.dense import cholesky, multiply, outer, whitener
from pyglmm.model.covariances.wishart import Wishart, locate
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs.covariances import covariance
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Parameterisation


class _Interweaving(Struct):
    state: State
    point: Point
    phi: Vector  # the component's part of the chain's position
    z: Matrix  # the component's whitened effects, in the chain's position
    matrix: Matrix
    scale: Vector
    free: int
    squares: Matrix
    draw: Call


def centred_draws(state: State, parameters: Parameterisation, stored: Stored) -> list[Step]:
    """Make a centred draw for each random component that has an inverse-Wishart prior.

    The target must have been evaluated before these steps, and they leave it evaluated.
    """
    layout, effects, steps = parameters.layout, stored.position[parameters.dimension :], []
    for component in layout.model.random_components:
        if isinstance(prior := component.prior, Wishart) and prior.free:
            matrix = layout.matrix_of(component, state.covariances)
            squares = np.zeros_like(matrix)
            draw = covariance(state.rng, component, component.rank, squares, matrix, np.ones(component.size))
            step = _Interweaving(
                state=state,
                point=stored.target.point,
                phi=stored.position[parameters.places[component]],
                z=effects[layout.model.effect_slices[component]].reshape(component.size, -1),
                matrix=matrix,
                scale=component.scale,
                free=prior.free,
                squares=squares,
                draw=draw.call,
            )
            steps.append(Step(Call.of(_interweave, step), draw.memory))
    return [*steps, Step(stored.target.begin)]


@kernel
def _interweave(step: _Interweaving) -> None:
    # A chain starts at z = 0. If its first trajectories are rejected, draws given those effects would collapse Σ.
    if step.state.tuning and not step.point.accepted:
        return
    root, innovations = scratch(step.matrix.shape), scratch(step.z.shape)
    cholesky(step.matrix, root)
    multiply(root, step.z, innovations)
    outer(innovations, step.squares)
    run(step.draw)
    locate(step.matrix, step.scale, step.free, step.phi)
    whitener(step.matrix, root)
    multiply(root, innovations, step.z)
    step.point.stale = True
