"""The steps that a marker term needs."""

import numpy as np

from pyglmm.latent.state import State
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.markers.design import MarkerDesign
from pyglmm.sampling.steps.markers.mixture import new_mixture
from pyglmm.sampling.steps.markers.scalars import scalar_sweep
from pyglmm.sampling.steps.markers.shares import share_move
from pyglmm.sampling.steps.markers.vectors import vector_sweep


def marker_steps(state: State, design: MarkerDesign) -> list[Step]:
    """The predictor must be brought up to date after each. The sweep is last, since it reports the genomic variance."""
    given, mixture = design.term.given, new_mixture(state, design)
    own_variances = np.full(0 if given.common else len(design.term.genotypes.markers), mixture.scales[0])
    if given.scalar:
        variances = mixture.covariance[0] if given.common else own_variances
        sweep = scalar_sweep(state, design, variances, mixture.visit_ratio)
    else:
        sweep = vector_sweep(mixture)
    return [*share_move(mixture, own_variances), sweep]
