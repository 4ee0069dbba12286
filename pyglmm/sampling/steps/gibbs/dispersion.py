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
    """A random walk on the log of each."""
    free = [dispersion for dispersion in layout.model.dispersions if dispersion.prior.free]
    if not free:
        return []
    covariances = state.covariances.copy()  # binding the charts overwrites them
    own = _Dispersions(
        point=Point.of(len(free)),
        state=state,
        coordinates=Parameterisation.of(layout, free).coordinates(state.covariances, np.zeros(0)),
        scale=np.concatenate([dispersion.scale for dispersion in free]),
        origin=np.zeros(len(free)),
    )
    state.covariances[:] = covariances
    target = Target.of(own, begin=_begin, evaluate=_evaluate, end=_end)
    return [metropolis(target, coordinate_walk(state, target))]


@kernel
def _begin(own: _Dispersions) -> None:
    for j in range(len(own.origin)):
        own.origin[j] = math.log(math.sqrt(own.coordinates.charts[j].matrix[0, 0]) / own.scale[j])
    copy(own.origin, own.point.position)
    _evaluate(own)


@kernel
def _evaluate(own: _Dispersions) -> None:
    copy(own.point.position, own.coordinates.phi)
    own.point.log_density = transform(own.coordinates)
    for group in own.state.groups:
        for outcome in group.outcomes:
            if len(outcome.data.dispersion):
                evaluate(group, outcome)
                own.point.log_density += total(outcome.data.log_density)


@kernel
def _end(own: _Dispersions) -> None:
    if not own.point.accepted:
        copy(own.origin, own.coordinates.phi)
        transform(own.coordinates)
