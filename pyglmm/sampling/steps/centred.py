"""A Gibbs sweep of the inverse-Wishart matrices, for Gaussian models in which the moves of φ make little headway.

That happens when φ has many coordinates, or a narrow curved ridge. Gibbs draws mind neither.
"""

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.linalg.dense import copy
from pyglmm.model.covariances.wishart import Wishart, locate
from pyglmm.model.model import slices
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.sweep import covariance_steps, matrix_of
from pyglmm.sampling.targets.marginal import Pair, factorise, here


class _Drawn(Struct):
    matrix: Matrix
    scale: Vector
    free: int
    first: int  # of its coordinates in φ


class _Sweep(Struct):
    pair: Pair
    steps: list[Call]
    drawn: list[_Drawn]


def sweep(pair: Pair, layout: Layout, fill_state: list[Step]) -> Call:
    """`fill_state` draws the effects and missing records into the chain's state."""
    components, drawn = layout.model.components, {}
    for component, place in zip(components, slices([c.prior.dimension for c in components]), strict=True):
        if isinstance(prior := component.prior, Wishart):
            matrix = matrix_of(component, layout, pair.state.covariances)
            drawn[component] = _Drawn(matrix=matrix, scale=component.scale, free=prior.free, first=place.start)
    steps = fill_state + covariance_steps(pair.state, layout, list(drawn), interweave=True)
    return Call.of(_sweep, _Sweep(pair=pair, steps=[step.call for step in steps], drawn=list(drawn.values())))


@kernel
def _sweep(step: _Sweep) -> None:
    pair = step.pair
    spare = pair.points[1 - int(pair.current[0])]
    for call in step.steps:
        run(call)
    copy(here(pair).coordinates.phi, spare.coordinates.phi)
    for drawn in step.drawn:
        locate(drawn.matrix, drawn.scale, drawn.free, spare.coordinates.phi[drawn.first :])
    if finite(factorise(spare)):
        pair.current[0] = 1 - pair.current[0]
