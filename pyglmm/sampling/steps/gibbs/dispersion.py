"""Dispersion parameters given the latent variables, for the samplers that draw those on their own."""

import math

import numpy as np

from pyglmm.compiled import Struct, Vector, kernel
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, evaluate
from pyglmm.linalg.dense import copy, total
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.metropolis import metropolis
from pyglmm.sampling.steps.generic.random_walk import coordinate_walk
from pyglmm.sampling.targets.base import Point, Target
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, transform


class _Dispersions(Struct):
    point: Point
    state: State
    coordinates: Coordinates
    scale: Vector
    origin: Vector


def dispersions(state: State, layout: Layout) -> list[Step]:
    """Make a random walk on the log of each dispersion that is not fixed."""
    free = [dispersion for dispersion in layout.model.dispersions if dispersion.prior.free]
    if not free:
        return []
    covariances = state.covariances.copy()  # binding the charts overwrites them
    argument = _Dispersions(
        point=Point.of(len(free)),
        state=state,
        coordinates=Parameterisation.of(layout, free).coordinates(state.covariances, np.zeros(0)),
        scale=np.concatenate([dispersion.scale for dispersion in free]),
        origin=np.zeros(len(free)),
    )
    state.covariances[:] = covariances
    target = Target.of(argument, begin=_begin, evaluate=_evaluate, end=_end)
    return [metropolis(target, coordinate_walk(state, target))]


@kernel
def _begin(target: _Dispersions) -> None:
    for j in range(len(target.origin)):
        target.origin[j] = math.log(math.sqrt(target.coordinates.charts[j].matrix[0, 0]) / target.scale[j])
    copy(target.origin, target.point.position)
    _evaluate(target)


@kernel
def _evaluate(target: _Dispersions) -> None:
    copy(target.point.position, target.coordinates.phi)
    target.point.log_density = transform(target.coordinates)
    for group in target.state.groups:
        for outcome in group.outcomes:
            if len(outcome.data.dispersion):
                evaluate(group, outcome)
                target.point.log_density += total(outcome.data.log_density)


@kernel
def _end(target: _Dispersions) -> None:
    if not target.point.accepted:
        copy(target.origin, target.coordinates.phi)
        transform(target.coordinates)
