"""Exact draws of markers under any likelihood, a chunk of them at a time.

`Records` are a Gaussian stand-in for the likelihood. For each chunk, the stand-in is given the true slope at a point
that does not depend on the chunk's present effects: they are at their means over burn-in if those are large, and
otherwise at 0. The chunk's markers are then drawn under the stand-in. If a coin chose between their order and its
reverse, that is reversible, so the log of the Metropolis-Hastings ratio is the change in the remainder, which is the
true log likelihood less the stand-in's.
"""

import numpy as np

from pyglmm.compiled import Indices, Matrix, Struct, kernel
from pyglmm.linalg.codes import add_row, aligned_zeros
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.sampling.steps.generic.tuner import Tuner
from pyglmm.sampling.steps.markers.mixture import MarkerMixture, rescore
from pyglmm.sampling.steps.markers.records import marker_information

_ACCEPTANCE = 0.75
_FIRST_SHARE, _LARGEST_SHARE = (
    0.1,
    4.0,
)  # chunks are of random lengths, so only a share above 1 makes most of them whole


class Chunks(Struct):
    """The matrices of individuals are laid out as the records' point is."""

    mixture: MarkerMixture
    tuner: Tuner  # of the share of a sweep's visits that an average chunk has
    mean_effects: Matrix  # over burn-in
    # Of the chunk that is open
    start: Matrix  # the genomic values from before it was drawn
    gap: Matrix  # the genomic values, less those at which the slopes were taken
    slopes: Matrix
    start_log_likelihood: float = 0.0
    start_remainder: float = 0.0

    @classmethod
    def of(cls, mixture: MarkerMixture) -> "Chunks":
        point = mixture.records.point
        start, gap, slopes = aligned_zeros(3 * point.size).reshape(3, *point.shape)
        return cls(
            mixture=mixture,
            tuner=Tuner.of(mixture.state, np.full(1, _FIRST_SHARE), _ACCEPTANCE, _LARGEST_SHARE),
            mean_effects=np.zeros((len(mixture.effects), 0) if mixture.records.exact else mixture.effects.shape),
            start=start,
            gap=gap,
            slopes=slopes,
        )

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return () if self.mixture.records.exact else (self.mean_effects, *self.tuner.memory)


@kernel
def open_chunk(chunks: Chunks, markers: Indices) -> None:
    """Make the stand-in for some markers that this pass has not yet drawn."""
    mixture, records = chunks.mixture, chunks.mixture.records
    size, count = len(records.point), records.recorded
    chunks.start_log_likelihood = records.log_likelihood
    chunks.gap[:] = 0.0
    for t in range(size):
        for j in markers:
            mean = chunks.mean_effects[t, j]
            gap = mixture.effects[t, j] - mean * (mean * mean * marker_information(records, j, t, t) > 1)
            if gap:
                add_row(records.matrix, j, gap, mixture.ones, chunks.gap[t, :count])
        copy(records.point[t], chunks.start[t])
        add_scaled(-1.0, chunks.gap[t], records.point[t])
    rescore(mixture)
    for t in range(size):
        copy(records.residuals[t], chunks.slopes[t])
        for u in range(size):
            for i in range(count):
                records.residuals[t, i] -= records.weights[t, u, i] * chunks.gap[u, i]
    chunks.start_remainder = chunks.start_log_likelihood - _stand_in(chunks)


@kernel
def close_chunk(chunks: Chunks, markers: Indices) -> float:
    """Move the records' point to what has been drawn for the open chunk, and return the change in the remainder."""
    mixture, records = chunks.mixture, chunks.mixture.records
    for t in range(len(records.point)):
        for j in markers:
            change = mixture.drawn[t, j] - mixture.effects[t, j]
            if change:
                add_row(records.matrix, j, change, mixture.ones, chunks.gap[t, : records.recorded])
        add_scaled(1.0, chunks.gap[t], records.point[t])
    stand_in = _stand_in(chunks)
    rescore(mixture)
    return records.log_likelihood - stand_in - chunks.start_remainder


@kernel
def refuse_chunk(chunks: Chunks, markers: Indices) -> None:
    """Put the markers of the chunk that was just closed back as they were. The records' residuals are left stale."""
    mixture, records = chunks.mixture, chunks.mixture.records
    records.log_likelihood = chunks.start_log_likelihood
    for t in range(len(records.point)):
        copy(chunks.start[t], records.point[t])
        for j in markers:
            mixture.drawn[t, j] = mixture.effects[t, j]
    for j in markers:
        mixture.classes[j] = 0
        for c in range(len(mixture.included)):
            mixture.classes[j] += (c + 1) * (mixture.included[c, j] > 0)


@kernel
def _stand_in(chunks: Chunks) -> float:
    """Give the stand-in's log likelihood, which is quadratic: the gap times the mean of the slopes at its ends."""
    value = 0.0
    for t in range(len(chunks.gap)):
        gap = chunks.gap[t]
        value += 0.5 * (dot(gap, chunks.slopes[t]) + dot(gap, chunks.mixture.records.residuals[t]))
    return value
