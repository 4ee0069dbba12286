"""The posterior of some matrices, with a block of effects integrated out and the other effects held.

If the block has all the effects of a Gaussian model, this is the marginal posterior of those matrices.
"""

import math

from pyglmm.compiled import Call, Struct, finite, kernel, run
from pyglmm.latent.factorisation import Factorisation, differentiate, draw_effects, factorise, read_data
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.state import State
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, pull_back, transform


class Collapsed(Struct):
    point: Point
    coordinates: Coordinates
    here: Factorisation
    differentiate: list[Call]  # one call, if the target has a gradient

    @classmethod
    def of(cls, state: State, parameters: Parameterisation, block: LatentGaussian, gradients: bool) -> "Collapsed":
        coordinates = parameters.coordinates(state.covariances, state.cutpoints, gradients)
        here = block.factorisation(state)
        slopes = [Call.of(differentiate, block.derivatives(here, coordinates.by_covariances))] if gradients else []
        point = Point(position=coordinates.phi, gradient=coordinates.gradient)
        return cls(point=point, coordinates=coordinates, here=here, differentiate=slopes)

    def target(self) -> Stored:
        return Stored.of(self, _evaluate, _differentiate)

    def conditioning(self) -> Call:
        """Make the call that follows a change of anything that the target holds."""
        return Call.of(_condition, self)

    def drawing(self, alone: bool) -> Call:
        """Make the call that draws the block's effects once the target is evaluated. The predictor is left stale.

        Rounding may defeat the density at matrices for which the equations can still be factored. Another step can move
        away from those. If this target is `alone`, nothing can, so the effects are then NaN and the chain stops.
        """
        return Call.of(_draw_or_stop if alone else _draw, self)


@kernel
def _condition(collapsed: Collapsed) -> None:
    read_data(collapsed.here)
    collapsed.point.stale = True


@kernel
def _evaluate(collapsed: Collapsed) -> None:
    value = transform(collapsed.coordinates)
    value += factorise(collapsed.here)
    collapsed.point.log_density = value if finite(value) else math.nan


@kernel
def _differentiate(collapsed: Collapsed) -> None:
    for call in collapsed.differentiate:
        run(call)
    pull_back(collapsed.coordinates)


@kernel
def _draw(collapsed: Collapsed) -> None:
    draw_effects(collapsed.here, finite(collapsed.here.log_det))


@kernel
def _draw_or_stop(collapsed: Collapsed) -> None:
    draw_effects(collapsed.here, finite(collapsed.point.log_density))
