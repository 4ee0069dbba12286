"""Measuring how far a run is from convergence, cheaply enough to do it often.

R-hat and the effective size sort each parameter's draws several times, which takes seconds for hundreds of parameters.
But one parameter that falls short is enough to show that a run must go on. So the parameters are put in order by a
quick guess at how slowly they mix, and are measured a few at a time, from the slowest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyglmm.sampling.diagnostics import effective_size, r_hat, within
from pyglmm.sampling.run.job import Job, Run

FEWEST_DRAWS = 20  # of each chain, from which convergence can be judged
_AT_ONCE = 12  # parameters
_BATCHES = 10  # into which each chain is cut for the quick guess


class Mixing(NamedTuple):
    """The worst diagnostics among some parameters."""

    least_size: float = np.inf
    largest_r_hat: float = 1.0

    def __str__(self) -> str:
        return (
            f"the least effective sample size is {self.least_size:.0f}, and the largest R-hat {self.largest_r_hat:.3f}"
        )


def measure(job: Job, run: Run) -> Iterator[Mixing]:
    """Yield the worst diagnostics so far, as more of the parameters are measured. The last result covers them all."""
    draws, mixing = within(job.monitored(run.first_values(job.parameters)), job.model.variants), Mixing()
    order = _slowest_first(draws)
    for start in range(0, max(len(order), 1), _AT_ONCE):
        if (some := draws[:, :, order[start : start + _AT_ONCE]]).size:
            size = np.nanmin(effective_size(some), initial=mixing.least_size)
            mixing = Mixing(float(size), float(np.nanmax(r_hat(some), initial=mixing.largest_r_hat)))
        yield mixing


def _slowest_first(draws: np.ndarray) -> np.ndarray:
    """Order the parameters that vary by the share of their variance that lies between batches of draws."""
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    batches = np.array_split(draws, min(_BATCHES, draws.shape[1]), axis=1)
    with np.errstate(
        all="ignore"
    ):  # a variance may overflow or underflow, and its place in the order is then arbitrary
        between = np.concatenate([batch.mean(axis=1) for batch in batches]).var(axis=0) / draws.var(axis=(0, 1))
    return varying[np.argsort(-between[varying], kind="stable")]
