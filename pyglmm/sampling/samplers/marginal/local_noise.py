"""A move of each residual block's ε on its own, so that one record far from Gaussian cannot hold up all the others."""

import math

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run, view
from pyglmm.compiled.random import accepts, fill_normal, uniform
from pyglmm.linalg.dense import copy
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.marginal import Pair, current, set_effects, with_effects

_EVERY = 8  # iterations


class _Local(Struct):
    pair: Pair
    origin: Vector
    remainder: Vector


def local_noise(pair: Pair) -> Step:
    size = len(pair.both[0].noise)
    return Step(Call.of(_move, _Local(pair=pair, origin=np.zeros(size), remainder=np.zeros(size))))


@kernel
def _move(step: _Local) -> None:
    """Move each block's ε. The autoregressive proposal keeps N(0, I), so a block's ratio is that of its remainder."""
    state = step.pair.state
    if state.iteration % _EVERY:
        return
    angle = math.pi / 2 * uniform(state.rng)
    cos, sin = math.cos(angle), math.sin(angle)
    for part in with_effects(step.pair).approximated:
        noise, remainder = part.sites.noise, part.sites.remainder
        origin = view(step.origin, 0, noise.shape)
        copy(remainder, step.remainder[: len(remainder)])
        for j in range(len(noise)):
            copy(noise[j], origin[j])
            fill_normal(state.rng, noise[j])
            for b in range(len(remainder)):
                noise[j, b] = cos * origin[j, b] + sin * noise[j, b]
        run(part.set_latents)
        for b in range(len(remainder)):
            if not accepts(state.rng, remainder[b] - step.remainder[b]):
                for j in range(len(noise)):
                    noise[j, b] = origin[j, b]
    set_effects(current(step.pair))
