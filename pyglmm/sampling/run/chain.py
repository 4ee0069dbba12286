"""One chain: a compiled loop over a sampler's steps, and the record of where it has been."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import Random
from pyglmm.linalg.dense import copy, total
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.problem.state import State, new_state
from pyglmm.sampling.samplers.scheme import Sampler
from pyglmm.sampling.steps.derived import derived_effects
from pyglmm.sampling.steps.deviance import deviance

_PAUSE_EVERY = 0.2  # seconds


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that is needed to report on a chain, or to carry it on to the same draws."""

    iteration: int
    thin: int
    draws: np.ndarray  # a row for each stored iteration
    samples: np.ndarray  # fewer rows, evenly spaced, that have every effect too
    sums: np.ndarray  # of the chain's values, over every iteration after burn-in
    squares: np.ndarray  # likewise, of the squares of the effects
    memory: tuple[np.ndarray, ...]
    failed: bool = False  # whether it stopped at a value that was not finite


class _Loop(Struct):
    state: State
    steps: list[Call]
    completion: list[Call]
    burnin: int
    thin: int = 1
    watched: Vector  # the values that must stay finite
    reported: Vector  # the effects whose squares are summed
    sums: Vector
    squares: Vector
    kept: Indices
    draws: Matrix
    stored: int = 0
    samples: Matrix  # when it is full, every other row is dropped
    sampled: int = 0
    spacing: int = 1


class Chain:
    def __init__(
        self,
        layout: Layout,
        sampler: Sampler,
        start: Start,
        seed: np.random.SeedSequence,
        burnin: int,
        kept: Indices,
        samples: int,
    ) -> None:
        state = self.state = new_state(layout, Random.seeded(seed))
        self.scheme = sampler.bind(state, start, burnin)
        completion = self.scheme.completion + derived_effects(state, layout) + deviance(state, layout)
        self.loop = _Loop(
            state=state,
            steps=[step.call for step in self.scheme.steps],
            completion=[step.call for step in completion],
            burnin=burnin,
            watched=state.values[: layout.effects.start + len(layout.centre)],
            reported=state.values[layout.reported],
            sums=np.zeros(len(state.values)),
            squares=np.zeros(len(state.values[layout.reported])),
            kept=kept,
            draws=np.zeros((0, len(kept))),
            samples=np.empty((samples, layout.reported.stop)),
        )
        remembered = (array for step in self.scheme.steps + completion for array in step.memory)
        self.memory = (state.rng.state, state.values, *remembered)
        self.failed = False
        _iterate(self.loop, 0)  # compile now

    def advance(self, until: int, thin: int) -> Iterator[int]:
        """Run to an iteration, pausing every fraction of a second to yield how many more are done."""
        state, loop = self.state, self.loop
        self._make_room(until, thin)
        batch = 1
        while state.iteration < until and not self.failed:
            before, began = state.iteration, time.perf_counter()
            stop = min(until, before + batch, *(at for at in self.scheme.tuning if at > before))
            self.failed = not _iterate(loop, stop)
            pace = (time.perf_counter() - began) / (stop - before)
            batch = max(1, min(20 * batch, int(_PAUSE_EVERY / max(pace, 1e-9))))
            if state.iteration == stop and stop in self.scheme.tuning:
                self.scheme.tuning[stop]()
            yield state.iteration - before

    def _make_room(self, until: int, thin: int) -> None:
        """`thin` may be a multiple of what it was, and the draws so far are then thinned to match."""
        loop = self.loop
        earlier = loop.draws[: loop.stored : max(thin // loop.thin, 1)]
        needed = max(-((loop.burnin - until) // thin), len(earlier))
        if thin == loop.thin and needed <= len(loop.draws):
            return
        draws = np.empty((needed, len(loop.kept)))
        draws[: len(earlier)] = earlier
        loop.draws, loop.stored, loop.thin = draws, len(earlier), thin

    def progress(self) -> Snapshot:
        """A snapshot. The stored draws are not copied, since they never change."""
        loop, memory = self.loop, tuple(array.copy() for array in self.memory)
        draws, sums, squares = loop.draws[: loop.stored], loop.sums.copy(), loop.squares.copy()
        samples = loop.samples[: loop.sampled].copy()
        return Snapshot(self.state.iteration, loop.thin, draws, samples, sums, squares, memory, self.failed)

    def fits(self, progress: Snapshot) -> bool:
        """Whether a snapshot's memory is laid out as this sampler's."""
        return [own.shape for own in self.memory] == [saved.shape for saved in progress.memory]

    def restore(self, progress: Snapshot) -> None:
        loop = self.loop
        for own, saved in zip(self.memory, progress.memory, strict=True):
            own[...] = saved
        loop.sums[:], loop.squares[:] = progress.sums, progress.squares
        loop.draws, loop.stored, loop.thin = np.array(progress.draws), len(progress.draws), progress.thin
        loop.samples[: len(progress.samples)], loop.sampled, loop.spacing = progress.samples, len(progress.samples), 1
        while len(loop.samples) and loop.spacing * len(loop.samples) < progress.iteration - loop.burnin:
            loop.spacing *= 2
        self.state.iteration, self.failed = progress.iteration, progress.failed
        self.scheme.resume()


@kernel
def _iterate(loop: _Loop, until: int) -> bool:
    """False if it had to stop at a value that is not finite."""
    state = loop.state
    while state.iteration < until:
        state.tuning = state.iteration < loop.burnin
        for step in loop.steps:
            run(step)
        if not state.tuning:
            for step in loop.completion:
                run(step)
        if not finite(total(loop.watched)):
            return False
        if not state.tuning:
            _record(loop)
        state.iteration += 1
    return True


@kernel
def _record(loop: _Loop) -> None:
    values, effects = loop.state.values, loop.reported
    for i in range(len(values)):
        loop.sums[i] += values[i]
    for i in range(len(effects)):
        loop.squares[i] += effects[i] * effects[i]
    if (loop.state.iteration - loop.burnin) % loop.thin == 0:
        for j in range(len(loop.kept)):
            loop.draws[loop.stored, j] = values[loop.kept[j]]
        loop.stored += 1
    if len(loop.samples) and (loop.state.iteration - loop.burnin) % loop.spacing == 0:
        if loop.sampled == len(loop.samples):
            loop.sampled, loop.spacing = loop.sampled // 2, loop.spacing * 2
            for row in range(1, loop.sampled):
                copy(loop.samples[2 * row], loop.samples[row])
        copy(values, loop.samples[loop.sampled])
        loop.sampled += 1
