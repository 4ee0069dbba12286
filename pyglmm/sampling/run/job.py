"""What is to be sampled, and what came of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyglmm.compiled import Indices
from pyglmm.errors import warn
from pyglmm.linalg.sparse import indices
from pyglmm.model.model import Model
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.run.chain import Chain, Snapshot
from pyglmm.sampling.run.settings import Settings
from pyglmm.sampling.samplers.choice import choose
from pyglmm.sampling.samplers.scheme import Sampler

_SAMPLES = 1600  # from all chains together
_SAMPLE_BYTES = 32_000_000  # for each chain


@dataclass(frozen=True, eq=False)
class Job:
    """All that decides the draws. It can be sent to another process, which works out the rest for itself."""

    model: Model
    settings: Settings
    start: Start

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "settings": self.settings, "start": self.start}

    @cached_property
    def layout(self) -> Layout:
        """That of the first tree, if there are several. They all store their values alike."""
        return Layout(self.model)

    @cached_property
    def sampler(self) -> Sampler:
        return self._sampler(self.layout)

    def _sampler(self, layout: Layout) -> Sampler:
        return choose(self.settings.sampler, layout, self.settings.solver, self.settings.slice)

    @property
    def chains(self) -> int:
        """Several trees take turns, and each gets as many chains."""
        return math.ceil(self.settings.chains / self.model.variants) * self.model.variants

    @property
    def burnin(self) -> int:
        return self.sampler.burnin if self.settings.burnin is None else self.settings.burnin

    @property
    def parameters(self) -> int:
        """How many of a chain's first values are the deviance, the covariances, the cutpoints, the scalars and β."""
        return self.layout.effects.start + len(self.model.fixed.names)

    def monitored(self, draws: np.ndarray) -> np.ndarray:
        """What must converge, from the stored values: the (co)variances, the cutpoints, the scalars and β."""
        model, layout = self.model, self.layout
        places = set(range(layout.cutpoints.start, layout.effects.start))
        for term in model.terms:
            cells = layout.covariances.start + model.cells(term)
            places.update(cells[entry.row, entry.column] for entry in term.entries.values())
        fixed = [layout.fixed_effects(chain[:, layout.effects]) for chain in draws]
        return np.concatenate([draws[:, :, sorted(places)], fixed], axis=2)

    @cached_property
    def kept(self) -> Indices:
        """The values that are stored."""
        layout = self.layout
        latent = layout.latent.start + layout.record_places if self.settings.pl else []
        return indices(np.append(np.arange(layout.reported.stop if self.settings.pr else self.parameters), latent))

    @property
    def samples(self) -> int:
        """How many draws of every effect each chain has room for, when they are not all stored. It is even."""
        wanted = min(max(_SAMPLES // self.chains, 64), max(_SAMPLE_BYTES // (8 * self.layout.reported.stop), 16))
        return 0 if self.settings.pr else wanted // 2 * 2

    def chain(self, number: int, progress: Snapshot | None = None) -> Chain:
        seed = np.random.SeedSequence(self.settings.seed, spawn_key=(number,))
        layout, sampler = self.layout, self.sampler
        if variant := number % self.model.variants:
            layout = Layout(self.model, variant)
            sampler = self._sampler(layout)
        chain = Chain(layout, sampler, self.start, seed, self.burnin, self.kept, self.samples)
        if progress is not None and not chain.fits(progress):  # it was saved where "auto" chose another solver
            warn(f"The sampler here ({sampler.description}) is not the one that was saved, so burn-in is run again.")
            for _ in chain.advance(min(self.burnin, progress.iteration), progress.thin):
                pass
            progress = replace(progress, memory=(progress.memory[0], *chain.progress().memory[1:]))
        if progress is not None:
            chain.restore(progress)
        return chain


@dataclass(frozen=True, eq=False)
class Run:
    chains: list[Snapshot]
    burnin: int
    thin: int
    sampler: str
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
        """Chains × draws × stored values."""
        each = [chain.draws[:: self.thin // chain.thin] for chain in self.chains]
        count = min(map(len, each), default=0)
        return np.array([own[:count] for own in each])
