"""One chain: a compiled loop over a sampler's steps, and the record of where it has been."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyglmm.compiled import Call, Indices, Integers, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import State, new_state
from pyglmm.linalg.dense import copy, total
from pyglmm.sampling.run.counts import Counts
from pyglmm.sampling.samplers.scheme import Sampler
from pyglmm.sampling.steps.reported.derived import derived_effects
from pyglmm.sampling.steps.reported.deviance import deviance

# Raise this whenever the memory of any sampler changes its meaning or its order, even if its shapes stay the same. A
# saved chain of another revision is then burnt in again before it goes on. Release 0.1 counts as revision 0.
SAMPLERS_REVISION = 3
_PAUSE_EVERY = 0.2  # seconds


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that is needed to report on a chain, or to carry it on to the same draws."""

    iteration: int
    thin: int
    draws: np.ndarray  # a row for each stored iteration
    samples: np.ndarray  # fewer rows, evenly spaced, that have every effect too
    sums: np.ndarray  # the sums of the chain's values, over every iteration after burn-in
    squares: np.ndarray  # the sums of the squares of the effects, over the same iterations
    memory: tuple[np.ndarray, ...]  # the generator's state, the chain's values, and then what its steps remember
    failed: bool = False  # whether the chain stopped at a value that was not finite
    sampler: str = ""  # the name of the sampler that wrote `memory`
    revision: int = 0  # the `SAMPLERS_REVISION` that wrote `memory`
    room: int = 0  # the most rows that `samples` can have
    extra_burnin: int = 0  # as in `Chain`
    factors_equations: bool = False  # as in `Sampler`
    counts: Counts | None = None  # releases 0.1 and 0.2 kept none

    @property
    def current(self) -> bool:
        """Whether the memory means to today's samplers what it meant to the one that wrote it."""
        return self.revision == SAMPLERS_REVISION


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
    divergences_by_draw: Integers  # this field and the next two are kept in a snapshot's `Counts`
    counted_iterations: int = 0
    divergent_iterations: int = 0
    stored: int = 0
    samples: Matrix  # every other row is dropped whenever all the rows are filled
    sampled: int = 0
    spacing: int = 1


class Chain:
    """A sampler bound to a state of its own.

    A chain that takes over from another may need `extra_burnin` iterations beyond the `burnin` of the run. Its sampler
    counts them, but they are left out of every iteration number that goes into or comes out of this class.
    """

    def __init__(
        self,
        layout: Layout,
        sampler: Sampler,
        start: Start,
        seed: np.random.SeedSequence,
        burnin: int,
        kept: Indices,
        samples: int,
        extra_burnin: int = 0,
    ) -> None:
        self.sampler, self.extra_burnin, burnin = sampler, extra_burnin, burnin + extra_burnin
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
            divergences_by_draw=np.zeros(0, np.int64),
            samples=np.empty((samples, layout.reported.stop)),
        )
        remembered = (array for step in self.scheme.steps + completion for array in step.memory)
        self.memory = (state.rng.state, state.values, *remembered)
        self.failed = False
        _iterate(self.loop, 0)  # compile now

    def advance(self, until: int, thin: int) -> Iterator[int]:
        """Run to an iteration, pausing every fraction of a second to yield how many more are done."""
        state, loop, until = self.state, self.loop, until + self.extra_burnin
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
        """Make room for the draws to come. If `thin` has been multiplied, those so far are thinned to match."""
        loop = self.loop
        earlier = slice(0, loop.stored, max(thin // loop.thin, 1))
        stored = len(loop.draws[earlier])
        needed = max(-((loop.burnin - until) // thin), stored)
        if thin == loop.thin and needed <= len(loop.draws):
            return
        draws, divergences = np.empty((needed, len(loop.kept))), np.empty(needed, np.int64)
        draws[:stored], divergences[:stored] = loop.draws[earlier], loop.divergences_by_draw[earlier]
        loop.draws, loop.divergences_by_draw, loop.stored, loop.thin = draws, divergences, stored, thin

    def snapshot(self) -> Snapshot:
        """Record where the chain is. The stored draws are not copied, since they never change."""
        loop = self.loop
        return Snapshot(
            iteration=self.state.iteration - self.extra_burnin,
            thin=loop.thin,
            draws=loop.draws[: loop.stored],
            samples=loop.samples[: loop.sampled].copy(),
            sums=loop.sums.copy(),
            squares=loop.squares.copy(),
            memory=tuple(array.copy() for array in self.memory),
            failed=self.failed,
            sampler=self.sampler.name,
            revision=SAMPLERS_REVISION,
            room=len(loop.samples),
            extra_burnin=self.extra_burnin,
            factors_equations=self.sampler.factors_equations,
            counts=self._counts(),
        )

    def _counts(self) -> Counts:
        loop, tally = self.loop, self.state.tally
        return Counts(
            by_draw=loop.divergences_by_draw[: loop.stored],
            iterations=loop.counted_iterations,
            moves=tally.moves,
            accepted=tally.accepted,
            divergences=tally.divergences,
            divergent_iterations=loop.divergent_iterations,
        )

    def _restore_counts(self, counts: Counts) -> None:
        loop, tally = self.loop, self.state.tally
        loop.divergences_by_draw = np.array(counts.by_draw)
        loop.counted_iterations, loop.divergent_iterations = counts.iterations, counts.divergent_iterations
        tally.moves, tally.accepted, tally.divergences = counts.moves, counts.accepted, counts.divergences

    def can_read(self, snapshot: Snapshot) -> bool:
        """Whether a snapshot's memory is this sampler's. Shapes alone could agree by chance."""
        alike = [array.shape for array in self.memory] == [saved.shape for saved in snapshot.memory]
        return alike and snapshot.current and snapshot.sampler == self.sampler.name

    def restore(self, snapshot: Snapshot) -> None:
        """Go to where a snapshot was taken, so that the draws are those of a chain that never stopped."""
        loop, iteration = self.loop, snapshot.iteration + self.extra_burnin
        for array, saved in zip(self.memory, snapshot.memory, strict=True):
            array[...] = saved
        loop.sums[:], loop.squares[:] = snapshot.sums, snapshot.squares
        loop.draws, loop.stored, loop.thin = np.array(snapshot.draws), len(snapshot.draws), snapshot.thin
        loop.samples[: len(snapshot.samples)], loop.sampled, loop.spacing = snapshot.samples, len(snapshot.samples), 1
        while len(loop.samples) and loop.spacing * len(loop.samples) < iteration - loop.burnin:
            loop.spacing *= 2
        self._restore_counts(snapshot.counts or Counts.after_uncounted(len(snapshot.draws)))
        self.state.iteration, self.failed = iteration, snapshot.failed
        self.scheme.resume()

    def take_over(self, snapshot: Snapshot) -> None:
        """Burn in, and then add to another chain's draws without reading any of its memory."""
        for _ in self.advance(self.loop.burnin - self.extra_burnin, snapshot.thin):
            pass
        self.restore(replace(snapshot, memory=self.memory, failed=self.failed))


@kernel
def _iterate(loop: _Loop, until: int) -> bool:
    """Iterate up to `until`. Return False on stopping early, at a value that is not finite."""
    state, tally = loop.state, loop.state.tally
    while state.iteration < until:
        state.tuning, divergences = state.iteration < loop.burnin, tally.divergences
        for step in loop.steps:
            run(step)
        if state.tuning:
            tally.moves, tally.accepted, tally.divergences = 0, 0.0, 0
        else:
            loop.counted_iterations += 1
            loop.divergent_iterations += tally.divergences > divergences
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
    """Add an iteration after burn-in to the sums, and store it as a draw or as a sample if one is due."""
    values, effects = loop.state.values, loop.reported
    for i in range(len(values)):
        loop.sums[i] += values[i]
    for i in range(len(effects)):
        loop.squares[i] += effects[i] * effects[i]
    if (loop.state.iteration - loop.burnin) % loop.thin == 0:
        for j in range(len(loop.kept)):
            loop.draws[loop.stored, j] = values[loop.kept[j]]
        loop.divergences_by_draw[loop.stored] = loop.state.tally.divergences
        loop.stored += 1
    if len(loop.samples) and (loop.state.iteration - loop.burnin) % loop.spacing == 0:
        if loop.sampled == len(loop.samples):
            loop.sampled, loop.spacing = loop.sampled // 2, loop.spacing * 2
            for row in range(1, loop.sampled):
                copy(loop.samples[2 * row], loop.samples[row])
        copy(values, loop.samples[loop.sampled])
        loop.sampled += 1
