"""The target of ε with φ held, in the marginal sampler. Its density is N(ε; 0, I) exp Σr."""

import numpy as np

from pyglmm.compiled import Struct, Vector, kernel
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.sampling.targets.base import Point, Target
from pyglmm.sampling.targets.marginal import Pair, current, differentiate_remainder, set_effects, with_effects


class _Noise(Struct):
    point: Point
    pair: Pair
    origin: Vector
    origin_remainder: float = 0.0


def noise_target(pair: Pair) -> Target:
    """Make the target of ε. Its position is the chain's own ε, so a step moves that in place."""
    shared = pair.both[0]
    point = Point(position=shared.noise, gradient=np.zeros(len(shared.noise)))
    noise = _Noise(point=point, pair=pair, origin=np.zeros(len(shared.noise)))
    return Target.of(noise, begin=_begin, evaluate=_evaluate, differentiate=_differentiate, end=_end)


@kernel
def _begin(target: _Noise) -> None:
    noise, target.origin_remainder = target.point.position, current(target.pair).remainder
    copy(noise, target.origin)
    target.point.log_density = target.origin_remainder - 0.5 * dot(noise, noise)


@kernel
def _evaluate(target: _Noise) -> None:
    here = current(target.pair)
    set_effects(here)
    target.point.log_density = here.remainder - 0.5 * dot(here.noise, here.noise)


@kernel
def _differentiate(target: _Noise) -> None:
    here = with_effects(target.pair)
    differentiate_remainder(here)
    copy(here.gradient, target.point.gradient)
    add_scaled(-1.0, here.noise, target.point.gradient)


@kernel
def _end(target: _Noise) -> None:
    if not target.point.accepted:
        here = current(target.pair)
        copy(target.origin, here.noise)
        here.remainder, here.effects_set = target.origin_remainder, False
