"""Proposals that pass variance from one term to another, and keep their sum.

Two variances that the data cannot tell apart lie along a ridge, which on the log scale is bent like an L. One with a
second mode near zero gets there along the same path. No proposal of a fixed shape can follow it.
"""

import math
from itertools import combinations

import numpy as np

from pyglmm.compiled import Indices, Struct, Vector, kernel
from pyglmm.compiled.random import Random, normal, uniform
from pyglmm.compiled.special import softplus
from pyglmm.linalg.dense import copy
from pyglmm.linalg.sparse import indices
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Model, slices


class Transfers(Struct):
    """Pairs of coordinates, each the log of a standard deviation in units of its trait's."""

    first: Indices
    second: Indices
    cumulative: Vector  # the running total of the pairs' chances of being chosen

    @classmethod
    def of(cls, model: Model) -> "Transfers":
        places = slices([component.prior.dimension for component in model.matrices])
        each = [
            [place.start + row * c.size - row * (row - 1) // 2 for row in range(c.prior.free)]
            for c, place in zip(model.matrices, places, strict=True)
            if isinstance(c.prior, Wishart)
        ]
        pairs = [(i, j) for some, others in combinations(each, 2) for i in some for j in others]
        first, second = np.reshape(pairs, (-1, 2)).T
        return cls(first=indices(first), second=indices(second), cumulative=np.zeros(len(pairs)))

    def refit(self, root: np.ndarray) -> None:
        """Favour the pairs that are most opposed, by a root of φ's covariance matrix."""
        unit = root / np.linalg.norm(root, axis=1, keepdims=True)
        weights = np.maximum(-(unit[self.first] * unit[self.second]).sum(axis=1), 0.05) ** 3
        self.cumulative[:] = np.cumsum(weights) / weights.sum()


@kernel
def transfer(rng: Random, transfers: Transfers, phi: Vector, out: Vector) -> float:
    """Step or redraw the log of the ratio of a pair of standard deviations, and return the log Hastings ratio."""
    chosen, rest = 0, uniform(rng)
    while chosen < len(transfers.cumulative) - 1 and transfers.cumulative[chosen] < rest:
        chosen += 1
    i, j = transfers.first[chosen], transfers.second[chosen]
    before, log_ratio = phi[i] - phi[j], 0.0
    if uniform(rng) < 0.5:
        after = before + 3 * uniform(rng) * normal(rng)
    else:
        after = math.tan(math.pi * (uniform(rng) - 0.5))
        log_ratio = math.log((1 + after * after) / (1 + before * before))
    copy(phi, out)
    out[j] += 0.5 * (softplus(2 * before)[0] - softplus(2 * after)[0])
    out[i] = out[j] + after
    return log_ratio
