"""Normal random walks: on all coordinates at once with a given covariance, or on one at a time with tuned steps."""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, kernel, scratch
from pyglmm.compiled.random import fill_normal, normal
from pyglmm.latent.state import State
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal, learn_nothing
from pyglmm.sampling.steps.generic.tuner import Tuner, random_walk_goal, tune
from pyglmm.sampling.targets.base import Target


class _Joint(Struct):
    move: Move
    root: Matrix


def joint_walk(state: State, target: Target, root: Matrix) -> Proposal:
    """Make a walk on all coordinates, with covariance root rootᵀ. The caller may change `root` in burn-in."""
    walk = _Joint(move=Move.of(state, target), root=root)
    return Proposal(walk.move, Call.of(_draw_all, walk), Call.of(learn_nothing, walk.move), (root,))


@kernel
def _draw_all(walk: _Joint) -> None:
    move, noise = walk.move, scratch((len(walk.root),))
    fill_normal(move.rng, noise)
    for j in range(len(noise)):
        move.proposed[j] = move.origin[j] + dot(walk.root[j], noise)


class _Coordinatewise(Struct):
    move: Move
    tuner: Tuner


def coordinate_walk(state: State, target: Target) -> Proposal:
    """Make a walk in which each coordinate moves once in an iteration, with a step size of its own."""
    size = len(target.point.position)
    walk = _Coordinatewise(move=Move.of(state, target), tuner=Tuner.of(state, np.full(size, 0.1), random_walk_goal(1)))
    return Proposal(walk.move, Call.of(_draw_one, walk), Call.of(_learn, walk), walk.tuner.memory, repeats=size)


@kernel
def _draw_one(walk: _Coordinatewise) -> None:
    move = walk.move
    copy(move.origin, move.proposed)
    move.proposed[move.repeat] += walk.tuner.step_sizes[move.repeat] * normal(move.rng)


@kernel
def _learn(walk: _Coordinatewise) -> None:
    walk.tuner.acceptance[walk.move.repeat] = walk.move.acceptance
    if walk.move.repeat == len(walk.move.origin) - 1:
        tune(walk.tuner)
