"""A Gibbs sweep of the inverse-Wishart matrices, for Gaussian models in which the moves of φ make little headway.

Those moves stall when φ has many coordinates, or a narrow curved ridge. Neither slows Gibbs draws.
"""

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.latent.layout import Layout
from pyglmm.linalg.dense import copy
from pyglmm.model.covariances.wishart import Wishart, locate
from pyglmm.model.model import slices
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs.sweep import covariance_steps
from pyglmm.sampling.targets.marginal import Pair, current, factorise, spare


class _Drawn(Struct):
    matrix: Matrix
    scale: Vector
    free: int
    first: int  # of its coordinates in φ


class _CentredSweep(Struct):
    pair: Pair
    steps: list[Call]
    drawn: list[_Drawn]


def centred_sweep(pair: Pair, layout: Layout, fill_state: list[Step]) -> Call:
    """Make the sweep. The steps of `fill_state` draw the effects and missing records into the chain's state."""
    components, drawn = layout.model.components, {}
    for component, place in zip(components, slices([c.prior.dimension for c in components]), strict=True):
        if isinstance(prior := component.prior, Wishart):
            matrix = layout.matrix_of(component, pair.state.covariances)
            drawn[component] = _Drawn(matrix=matrix, scale=component.scale, free=prior.free, first=place.start)
    steps = fill_state + covariance_steps(pair.state, layout, list(drawn), interweave=True)
    return Call.of(_sweep, _CentredSweep(pair=pair, steps=[step.call for step in steps], drawn=list(drawn.values())))


@kernel
def _sweep(step: _CentredSweep) -> None:
    pair = step.pair
    for call in step.steps:
        run(call)
    copy(current(pair).coordinates.phi, spare(pair).coordinates.phi)
    for drawn in step.drawn:
        locate(drawn.matrix, drawn.scale, drawn.free, spare(pair).coordinates.phi[drawn.first :])
    if finite(factorise(spare(pair))):
        pair.which[0] = 1 - pair.which[0]
