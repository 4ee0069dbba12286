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
from pyglmm.sampling.run.widening import Widener, widen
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
    widen: list[Call]  # sets `whole`. There is none unless the model was pruned
    widen_every: int
    whole: Vector  # the whole model's values
    keeps_effects: int  # whether the draws have more than the parameters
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

    With a `widener`, the layout and the sampler are those of a pruned model, while `kept` and the snapshots are for the
    whole one.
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
        widener: Widener | None = None,
    ) -> None:
        self.sampler, self.extra_burnin, burnin = sampler, extra_burnin, burnin + extra_burnin
        state = new_state(layout, Random.seeded(seed))
        self.scheme = sampler.bind(state, start, burnin)
        completion = self.scheme.completion + derived_effects(state, layout) + deviance(state, layout)
        self.widener, self.widening = widener, widener.bind(state, Random.seeded(seed.spawn(1)[0])) if widener else None
        whole, values = widener.whole if widener else layout, self.widening.values if self.widening else state.values
        parameters = layout.effects.start + len(layout.centre)
        self.loop = _Loop(
            state=state,
            steps=[step.call for step in self.scheme.steps],
            completion=[step.call for step in completion],
            burnin=burnin,
            watched=state.values[:parameters],
            reported=state.values[layout.reported],
            sums=np.zeros(len(state.values)),
            squares=np.zeros(len(state.values[layout.reported])),
            widen=[Call.of(widen, self.widening)] if self.widening else [],
            widen_every=widener.spacing if widener else 1,
            whole=values,
            keeps_effects=len(kept) > parameters,
            kept=kept,
            draws=np.zeros((0, len(kept))),
            divergences_by_draw=np.zeros(0, np.int64),
            samples=np.empty((samples, whole.reported.stop)),
        )
        remembered = (array for step in self.scheme.steps + completion for array in step.memory)
        self.memory = (state.rng.state, state.values, *remembered)
        if self.widening:
            self.memory += (self.loop.sums, *self.widening.memory)
        self.failed = False
        _iterate(self.loop, 0)  # compile now

    @property
    def iteration(self) -> int:
        return self.loop.state.iteration - self.extra_burnin

    def whole_values(self) -> Vector:
        """Give the whole model's values, which the chain will overwrite. Any pruned effects are drawn now."""
        for step in self.loop.widen:
            step()
        return self.loop.whole

    def advance(self, until: int, thin: int) -> Iterator[int]:
        """Run to an iteration, pausing every fraction of a second to yield how many more are done."""
        state, loop, until = self.loop.state, self.loop, until + self.extra_burnin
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
        loop, (sums, squares) = self.loop, self._sums()
        return Snapshot(
            iteration=self.iteration,
            thin=loop.thin,
            draws=loop.draws[: loop.stored],
            samples=loop.samples[: loop.sampled].copy(),
            sums=sums,
            squares=squares,
            memory=tuple(array.copy() for array in self.memory),
            failed=self.failed,
            sampler=self.sampler.name,
            revision=SAMPLERS_REVISION,
            room=len(loop.samples),
            extra_burnin=self.extra_burnin,
            factors_equations=self.sampler.factors_equations,
            counts=self._counts(),
        )

    def _sums(self) -> tuple[Vector, Vector]:
        """Give the sums of the whole model's values, and of the squares of its effects."""
        loop = self.loop
        if not (self.widener and self.widening):
            return loop.sums.copy(), loop.squares.copy()
        sums, iterations = self.widener.widen_sums(loop.sums), max(loop.state.iteration - loop.burnin, 0)
        with np.errstate(all="ignore"):  # a chain that has failed is reported elsewhere
            return sums, self.widener.widen_squares(self.widening, loop.squares, sums, iterations)

    def _counts(self) -> Counts:
        loop, tally = self.loop, self.loop.state.tally
        return Counts(
            by_draw=loop.divergences_by_draw[: loop.stored],
            iterations=loop.counted_iterations,
            moves=tally.moves,
            accepted=tally.accepted,
            divergences=tally.divergences,
            divergent_iterations=loop.divergent_iterations,
        )

    def _restore_counts(self, counts: Counts) -> None:
        loop, tally = self.loop, self.loop.state.tally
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
        if self.widener:  # then the sums are part of the memory
            loop.squares[:] = snapshot.squares[self.widener.reported]
        else:
            loop.sums[:], loop.squares[:] = snapshot.sums, snapshot.squares
        loop.draws, loop.stored, loop.thin = np.array(snapshot.draws), len(snapshot.draws), snapshot.thin
        loop.samples[: len(snapshot.samples)], loop.sampled, loop.spacing = snapshot.samples, len(snapshot.samples), 1
        while len(loop.samples) and loop.spacing * len(loop.samples) < iteration - loop.burnin:
            loop.spacing *= 2
        self._restore_counts(snapshot.counts or Counts.after_uncounted(len(snapshot.draws)))
        self.loop.state.iteration, self.failed = iteration, snapshot.failed
        self.scheme.resume()

    def take_over(self, snapshot: Snapshot) -> None:
        """Burn in, and then add to another chain's draws without reading any of its memory."""
        for _ in self.advance(self.loop.burnin - self.extra_burnin, snapshot.thin):
            pass
        if self.widener and self.widening:
            self.loop.sums[:] = self.widener.narrow_sums(snapshot.sums)
            self.widening.learn_from(snapshot.samples if snapshot.room else snapshot.draws)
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
    done = loop.state.iteration - loop.burnin
    is_draw, is_sample = done % loop.thin == 0, len(loop.samples) > 0 and done % loop.spacing == 0
    if is_sample or (is_draw and loop.keeps_effects) or done % loop.widen_every == 0:
        for step in loop.widen:
            run(step)
        values = loop.whole
    if is_draw:
        for j in range(len(loop.kept)):
            loop.draws[loop.stored, j] = values[loop.kept[j]]
        loop.divergences_by_draw[loop.stored] = loop.state.tally.divergences
        loop.stored += 1
    if is_sample:
        if loop.sampled == len(loop.samples):
            loop.sampled, loop.spacing = loop.sampled // 2, loop.spacing * 2
            for row in range(1, loop.sampled):
                copy(loop.samples[2 * row], loop.samples[row])
        copy(values, loop.samples[loop.sampled])
        loop.sampled += 1
