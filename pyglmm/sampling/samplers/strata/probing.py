"""The search for parts of the posterior that the stand-in lacks.

A chain on the stand-in never goes where the stand-in is far too low, so its draws cannot show such a place. The usual
one has two terms with their variances exchanged, as when a field with no correlation takes over from its nugget. So the
pilot passes variance between the terms of its draws, and asks the exact posterior about the results.
"""

import math

import numpy as np

from pyglmm.sampling.samplers.strata.exact import ExactPosterior
from pyglmm.sampling.steps.generic.transfer import Transfers, transfer
from pyglmm.sampling.targets.base import Target

_TOO_LOW = 3.0  # the stand-in lacks a point if its log density is this much further below the exact one than is usual
_NEGLIGIBLE = 1e-3  # as a Metropolis-Hastings ratio
_LEARNT = 3  # points in each round


class Probes:
    """The transfers that have been tried in all rounds. Those that the exact posterior might accept are kept."""

    def __init__(self, exact: ExactPosterior, stand_in: Target, transfers: Transfers) -> None:
        self.exact, self.stand_in, self.transfers = exact, stand_in, transfers
        self.tried, self.kept = 0, list[tuple[float, np.ndarray, float]]()  # the ratio, the point and its log density

    def try_from(self, origins: list[tuple[np.ndarray, float]], count: int) -> None:
        """Try so many transfers, from points that come with their exact log densities."""
        for number in range(count if origins and len(self.transfers.first) else 0):
            origin, before = origins[number % len(origins)]
            log_ratio = transfer(self.exact.state.rng, self.transfers, origin, point := np.zeros(len(origin)))
            log_ratio += (after := self.exact.log_density(point)) - before
            self.tried += 1
            if log_ratio > math.log(_NEGLIGIBLE):
                self.kept.append((math.exp(min(log_ratio, 5)), point, after))

    def lacking(self, usual_error: float) -> tuple[float, list[np.ndarray]]:
        """Give the flow of a transfer into places that the stand-in lacks, and the likeliest points in those.

        The flow is the mass of those places, times the chance that a transfer from there would lead back.
        """
        found = [
            (ratio, point)
            for ratio, point, exact in sorted(self.kept, key=lambda each: -each[0])
            if not exact - self.stand_in.log_density_at(point) - usual_error < _TOO_LOW
        ]
        return sum(ratio for ratio, _ in found) / max(self.tried, 1), [point for _, point in found[:_LEARNT]]
