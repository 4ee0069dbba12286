"""What is to be sampled, and what came of it."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyglmm.compiled import Indices
from pyglmm.errors import PyglmmError, warn, whole_number
from pyglmm.latent.basis import Basis, choose_basis
from pyglmm.latent.layout import Layout
from pyglmm.latent.pruned import PrunedModel
from pyglmm.latent.start import Start, read_start
from pyglmm.linalg.sparse import indices
from pyglmm.model.build import model_of
from pyglmm.model.model import Model
from pyglmm.model.specification import Specification
from pyglmm.progress import stage
from pyglmm.sampling.run.chain import Chain, Snapshot
from pyglmm.sampling.run.counts import UNCOUNTED
from pyglmm.sampling.run.settings import Settings
from pyglmm.sampling.run.widening import Widener
from pyglmm.sampling.samplers.choice import choose
from pyglmm.sampling.samplers.scheme import Sampler

_SAMPLES = 1600  # from all chains together
_SAMPLE_BYTES = 32_000_000  # for each chain


@dataclass(frozen=True, eq=False)
class Job:
    """A specification with every default resolved, so that a later release draws from the same posterior.

    The layout and the sampler can be large, and follow from the fields. So they are made on demand, and are neither
    saved nor sent to another process.
    """

    model: Model
    settings: Settings
    start: Start
    basis: Basis

    @classmethod
    def of(cls, specification: Specification) -> "Job":
        """Check a call of `fit`, and resolve it with today's defaults."""
        settings, model = Settings.of(specification), model_of(specification)
        return cls(model, settings, read_start(specification.start, model), choose_basis(model))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def layout(self) -> Layout:
        """The layout of the first tree, if there are several. They all store their values alike."""
        return Layout(self.model, basis=self.basis)

    @cached_property
    def pruned(self) -> PrunedModel:
        """The model that the chains sample."""
        return PrunedModel(self.layout)

    @cached_property
    def _widener(self) -> Widener | None:
        return self._widener_for(0)

    def _widener_for(self, variant: int) -> Widener | None:
        return Widener(self.pruned, variant) if self.pruned.descents else None

    def sampler(self, snapshot: Snapshot | None = None) -> Sampler:
        """The sampler that begins a chain, or that carries a snapshot on. It is set up once for all chains."""
        if (name := self._sampler_name(snapshot)) not in self._samplers:
            sampler = self._samplers[name] = self._choose(name, self.pruned.layout)
            self._samplers.setdefault(sampler.name, sampler)
        return self._samplers[name]

    @cached_property
    def _samplers(self) -> dict[str, Sampler]:
        return {}

    def _sampler_name(self, snapshot: Snapshot | None) -> str:
        """A chain keeps its sampler, whatever "auto" would now choose, for as long as its memory is of any use."""
        return snapshot.sampler if snapshot and snapshot.current else self.settings.sampler

    @stage("Setting up the sampler")
    def _choose(self, name: str, layout: Layout) -> Sampler:
        try:
            return choose(name, layout, self.settings.solver, self.settings.slice)
        except PyglmmError:  # the scheme that "auto" took on another processor may not suit here
            if name == self.settings.sampler:
                raise
            return self._choose(self.settings.sampler, layout)

    @property
    def chains(self) -> int:
        """The number of chains. Several trees take turns, and each gets as many."""
        return math.ceil(self.settings.chains / self.model.variants) * self.model.variants

    @property
    def parameters(self) -> int:
        """How many of a chain's first values are the deviance, the covariances, the cutpoints, the scalars and β."""
        return self.layout.effects.start + len(self.model.fixed.names)

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        """Pick what must converge from the stored values: the (co)variances, dispersions, cutpoints, scalars and β."""
        model, layout = self.model, self.layout
        places = set(range(layout.cutpoints.start, layout.effects.start))
        for matrix in model.matrices[len(model.components) :]:  # the dispersions, and the correlations of fields
            places.add(layout.covariances.start + model.matrix_slices[matrix].start)
        for term in model.terms:
            cells = layout.covariances.start + model.cells(term)
            places.update(cells[entry.row, entry.column] for entry in term.entries.values())
        for component in model.derived_matrix_slices:  # far from the data, the term's own matrix shows only the slopes
            places.update(np.arange(layout.effects.start)[layout.covariances][model.matrix_slices[component]])
        fixed = [layout.fixed_effects(chain[:, layout.effects]) for chain in draws]
        return np.concatenate([draws[:, :, sorted(places)], fixed], axis=2)

    @cached_property
    def kept(self) -> Indices:
        """Which of a chain's values are stored at every draw."""
        layout = self.layout
        latent = layout.latent.start + layout.record_places if self.settings.pl else []
        return indices(np.append(np.arange(layout.reported.stop if self.settings.pr else self.parameters), latent))

    @property
    def samples(self) -> int:
        """How many draws of every effect a new chain has room for, when they are not all stored. It is even."""
        wanted = min(max(_SAMPLES // self.chains, 64), max(_SAMPLE_BYTES // (8 * self.layout.reported.stop), 16))
        return 0 if self.settings.pr else wanted // 2 * 2

    def chain(self, number: int, burnin: int, snapshot: Snapshot | None = None) -> Chain:
        """Begin a chain, or carry it on from a snapshot.

        If the sampler cannot read the snapshot's memory, a new chain is burnt in and takes over the draws so far.
        """
        if variant := number % self.model.variants:
            layout, widener = self.pruned.layout_for(variant), self._widener_for(variant)
            sampler = self._choose(self._sampler_name(snapshot), layout)
        else:
            layout, widener, sampler = self.pruned.layout, self._widener, self.sampler(snapshot)
        start = self.pruned.start(self.start)

        def new(*stream: int, room: int, extra_burnin: int = 0) -> Chain:
            seed = np.random.SeedSequence(self.settings.seed, spawn_key=(number, *stream))
            return Chain(layout, sampler, start, seed, burnin, self.kept, room, extra_burnin, widener)

        if snapshot and snapshot.current:
            chain = new(room=snapshot.room, extra_burnin=snapshot.extra_burnin)
            if chain.can_read(snapshot):
                chain.restore(snapshot)
                return chain
            warn(f"The sampler here ({sampler.description}) is not the one that was saved, so burn-in is run again.")
        if snapshot is None or snapshot.iteration <= burnin:  # there are no draws to keep
            return new(room=self.samples)
        # The first stream of random numbers could repeat the earlier draws. And the saved burn-in may be too short for
        # this sampler, or for a start that is not the end of the chain.
        chain = new(snapshot.iteration, room=snapshot.room, extra_burnin=max(sampler.burnin - burnin, 0))
        chain.take_over(snapshot)
        return chain


@dataclass(frozen=True, eq=False)
class Run:
    """The chains so far, and where they are to go."""

    chains: list[Snapshot]
    burnin: int
    thin: int
    sampler: str  # in words, for the summary
    until: int  # the iteration that the chains are to reach
    open_ended: bool  # whether they go on from there unless they have converged
    complete: bool = False

    @property
    def nitt(self) -> int:
        return min((chain.iteration for chain in self.chains), default=0)

    @property
    def failed(self) -> bool:
        return any(chain.failed for chain in self.chains)

    @property
    def draws(self) -> np.ndarray:
        """Chains × draws × stored values. An interrupted run is cut to the length of its shortest chain."""
        return self.first_values(None)

    def first_values(self, count: int | None) -> np.ndarray:
        """Give the first columns of `draws`, without the cost of copying the rest."""
        return self._aligned([chain.draws[:, :count] for chain in self.chains])

    @property
    def stored(self) -> int:
        """The number of draws that every chain has."""
        return min((len(chain.draws[:: self.thin // chain.thin]) for chain in self.chains), default=0)

    @property
    def diverging(self) -> np.ndarray | None:
        """Chains × draws: whether a trajectory diverged since the draw before. It is None if that is not on record."""
        totals = [chain.counts.by_draw for chain in self.chains if chain.counts]
        if len(totals) < len(self.chains) or any(UNCOUNTED in total for total in totals):
            return None
        return np.diff(self._aligned(totals), prepend=0) > 0

    def _aligned(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Stack arrays that have a row for each of a chain's draws, at the run's thinning and the shortest's length."""
        count, pairs = self.stored, zip(arrays, self.chains, strict=True)
        return np.array([array[:: self.thin // chain.thin][:count] for array, chain in pairs])

    def extended(self, nitt: int | None) -> "Run":
        """Plan `nitt` more iterations. Without it, the goal is the planned end, or after that convergence."""
        more = whole_number(nitt, "nitt", 1)
        if self.failed:
            raise PyglmmError("This fit stopped at a value that is not finite, so it cannot go on. Change its priors.")
        if more:
            until = max(chain.iteration for chain in self.chains) + more
            return replace(self, until=until, open_ended=False, complete=False)
        return replace(self, open_ended=self.open_ended or self.complete, complete=False)
