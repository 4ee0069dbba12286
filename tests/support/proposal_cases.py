"""A reference distribution for the marginal sampler's proposals."""

import numpy as np

from pyglmm.sampling.samplers.marginal.proposals.skew_t import SkewT


def skewed():
    reference = SkewT.of(np.array([-0.5, 0.2]), np.array([[0.5, 0.1], [0.1, 0.2]]))
    reference.skew[:], reference.width[:], reference.mean[:] = (-0.5, 0.3), (1.5, 0.7), (0.1, -0.2)
    return reference
