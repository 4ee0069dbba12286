"""Slice sampling of one coordinate after another (Neal 2003), for a target that is cheap and far from Gaussian.

Each interval is placed at random about the coordinate, and only shrinks. The step needs no tuning, and it can cross the
long flat tail of the log of a variance that may be zero.
"""

import math

from pyglmm.compiled import Call, Struct, finite, kernel, run
from pyglmm.compiled.random import Random, uniform
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.targets.base import Target

_WIDTH = 6.0  # coordinates are logs or logits, or in units of the data's sd
_MOST_TRIALS = 40  # after so many failures, the coordinate stays where it was


class _Slicing(Struct):
    rng: Random
    target: Target


def slicing(rng: Random, target: Target) -> Step:
    """Make a step that slices each coordinate in turn, and leaves the target evaluated where the chain is."""
    return Step(Call.of(_sweep, _Slicing(rng=rng, target=target)))


@kernel
def _sweep(step: _Slicing) -> None:
    run(step.target.begin)
    for j in range(len(step.target.point.position)):
        _slice(step, j)
    step.target.point.accepted = True
    run(step.target.end)


@kernel
def _slice(step: _Slicing, j: int) -> None:
    point, rng = step.target.point, step.rng
    origin, level = point.position[j], point.log_density + math.log(uniform(rng))
    low = origin - _WIDTH * uniform(rng)
    high = low + _WIDTH
    for _ in range(_MOST_TRIALS):
        point.position[j] = low + (high - low) * uniform(rng)
        run(step.target.evaluate)
        if finite(point.log_density) and point.log_density > level:
            return
        if point.position[j] < origin:
            low = point.position[j]
        else:
            high = point.position[j]
    point.position[j] = origin
    run(step.target.evaluate)
