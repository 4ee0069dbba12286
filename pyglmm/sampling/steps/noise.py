"""Moves of ε with φ held, for models with pseudo-observations. Its density is N(ε; 0, I) exp(Σ r)."""

import math

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, finite, kernel, run, view
from pyglmm.compiled.random import accepts, fill_normal, uniform
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.marginal import Pair, here, place, pull

_ACCEPTANCE = 0.75
_MOST_KICKS = 32
_LOCAL_EVERY = 8


class _Hamiltonian(Struct):
    pair: Pair
    kicks: Vector  # one number: how many there are in a quarter turn
    origin: Vector
    momentum: Vector


def hamiltonian(pair: Pair) -> Step:
    """Hamiltonian Monte Carlo whose Gaussian part is an exact rotation, so that only Σ r gives kicks.

    With r = 0, a quarter turn is a fresh draw (Shahbaba et al. 2014).
    """
    size = len(pair.points[0].noise)
    step = _Hamiltonian(pair=pair, kicks=np.full(1, 3.0), origin=np.zeros(size), momentum=np.zeros(size))
    return Step(Call.of(_travel, step), (step.kicks,))


@kernel
def _travel(step: _Hamiltonian) -> None:
    state, point, momentum = step.pair.state, here(step.pair), step.momentum
    noise, remainder = point.noise, point.remainder
    copy(noise, step.origin)
    fill_normal(state.rng, momentum)
    log_ratio = 0.5 * (dot(noise, noise) + dot(momentum, momentum)) - remainder
    kicks = int(step.kicks[0] + uniform(state.rng))
    angle = math.pi / 2 * (0.9 + 0.4 * uniform(state.rng)) / kicks
    _rotate(noise, momentum, angle / 2)
    kicks = min(kicks, _MOST_KICKS)
    for kick in range(kicks):
        place(point)
        pull(point)
        add_scaled(angle, point.force, momentum)
        _rotate(noise, momentum, angle if kick < kicks - 1 else angle / 2)
    place(point)
    log_ratio += point.remainder - 0.5 * (dot(noise, noise) + dot(momentum, momentum))
    if not (log_ratio < math.inf and accepts(state.rng, log_ratio)):
        copy(step.origin, noise)
        point.remainder, point.placed = remainder, False
    if state.tuning:
        chance = math.exp(min(log_ratio, 0.0)) if finite(log_ratio) else 0.0
        growth = math.exp((_ACCEPTANCE - chance) * (state.iteration + 4) ** -0.5)
        step.kicks[0] = min(max(step.kicks[0] * growth, 1.0), 1e4)


@kernel
def _rotate(noise: Vector, momentum: Vector, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for i in range(len(noise)):
        noise[i], momentum[i] = cos * noise[i] + sin * momentum[i], cos * momentum[i] - sin * noise[i]


class _Local(Struct):
    pair: Pair
    origin: Vector
    remainder: Vector


def local(pair: Pair) -> Step:
    """Now and then each block moves alone, so that one record far from Gaussian cannot hold up all the others."""
    size = len(pair.points[0].noise)
    return Step(Call.of(_jump, _Local(pair=pair, origin=np.zeros(size), remainder=np.zeros(size))))


@kernel
def _jump(step: _Local) -> None:
    state, point = step.pair.state, here(step.pair)
    if state.iteration % _LOCAL_EVERY:
        return
    if not point.placed:
        place(point)
    angle = math.pi / 2 * uniform(state.rng)
    for part in point.stand_ins:
        noise, remainder = part.sites.noise, part.sites.remainder
        origin = view(step.origin, 0, noise.shape)
        copy(remainder, step.remainder[: len(remainder)])
        for j in range(len(noise)):
            copy(noise[j], origin[j])
            fill_normal(state.rng, noise[j])
            for b in range(len(remainder)):
                noise[j, b] = math.cos(angle) * origin[j, b] + math.sin(angle) * noise[j, b]
        run(part.place)
        for b in range(len(remainder)):
            if not accepts(state.rng, remainder[b] - step.remainder[b]):
                for j in range(len(noise)):
                    noise[j, b] = origin[j, b]
    place(point)
