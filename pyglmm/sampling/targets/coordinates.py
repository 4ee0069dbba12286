"""φ: the covariance matrices and the cutpoints on an unconstrained scale, with their prior."""

import math

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run
from pyglmm.model.covariances.base import Chart
from pyglmm.model.model import slices
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start


class _Gaps(Struct):
    """A trait's cutpoints, from the logs of the gaps between them. Their prior is flat."""

    point: Vector
    cutpoints: Vector


class Coordinates(Struct):
    phi: Vector
    covariances: Vector  # out
    cutpoints: Vector  # out
    charts: list[Chart]
    places: list[Call]
    gaps: list[_Gaps]


def dimension(layout: Layout) -> int:
    return sum(component.prior.dimension for component in layout.model.components) + layout.cutpoint_slices[-1].stop


def coordinates(layout: Layout, covariances: Vector, cutpoints: Vector) -> Coordinates:
    model, phi = layout.model, np.zeros(dimension(layout))
    charts, places = [], []
    for component, own in zip(model.components, slices([c.prior.dimension for c in model.components]), strict=True):
        chart = Chart(point=phi[own], matrix=covariances[model.matrix_slices[component]].reshape(component.size, -1))
        place = component.prior.bind(chart, component.scale)
        place()
        if component.prior.dimension:
            charts.append(chart)
            places.append(place)
    log_gaps = phi[len(phi) - len(cutpoints) :]
    gaps = [
        _Gaps(point=log_gaps[own], cutpoints=cutpoints[own]) for own in layout.cutpoint_slices if own.stop > own.start
    ]
    return Coordinates(phi=phi, covariances=covariances, cutpoints=cutpoints, charts=charts, places=places, gaps=gaps)


def locate(layout: Layout, start: Start) -> np.ndarray:
    model = layout.model
    points = [component.prior.locate(start.matrix(component, model), component.scale) for component in model.components]
    points += [np.log(np.diff(response.data.cutpoints[1:-1])) for response in model.responses.each]
    return np.concatenate(points)


@kernel
def decode(c: Coordinates) -> float:
    """Set the matrices and cutpoints from φ. Returns the log density of the prior at φ."""
    log_prior = 0.0
    for j in range(len(c.charts)):
        run(c.places[j])
        log_prior += c.charts[j].log_density
    for gaps in c.gaps:
        cutpoint = 0.0
        for j in range(len(gaps.point)):
            cutpoint += math.exp(gaps.point[j])
            gaps.cutpoints[j] = cutpoint
            log_prior += gaps.point[j]
    return log_prior
