"""Running chains side by side, for a set number of iterations or until they have converged."""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import repeat
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pyglmm.compiled import Indices
from pyglmm.errors import PyglmmError, warn
from pyglmm.linalg.sparse import indices
from pyglmm.model.model import Model
from pyglmm.sampling.chain import Chain, Progress
from pyglmm.sampling.diagnostics import effective_size, r_hat, within
from pyglmm.sampling.layout import Layout
from pyglmm.sampling.samplers import SAMPLERS
from pyglmm.sampling.scheme import Sampler
from pyglmm.sampling.settings import Settings
from pyglmm.sampling.start import Start

MOST_ITERATIONS = 200_000  # of each chain after burn-in, when running until converged
R_HAT_LIMIT = 1.01
_FIRST_ROUND = 500
_MOST_DRAWS = 5000  # of each chain; past that they are thinned, unless the user set `thin`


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
        return SAMPLERS[self.settings.sampler](layout, self.settings.solver, self.settings.slice)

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
        """The stored values that must converge: those of VCV, and all that follow up to the end of β."""
        model, layout = self.model, self.layout
        cells = {
            cells[e.row, e.column]
            for term in model.terms
            for cells in [model.cells(term)]
            for e in term.entries.values()
        }
        return draws[
            :,
            :,
            [*(layout.covariances.start + cell for cell in cells), *range(layout.cutpoints.start, self.parameters)],
        ]

    @cached_property
    def kept(self) -> Indices:
        """The values that are stored."""
        layout = self.layout
        latent = layout.latent.start + layout.record_places if self.settings.pl else []
        return indices(np.append(np.arange(layout.reported.stop if self.settings.pr else self.parameters), latent))

    def chain(self, number: int) -> Chain:
        seed = np.random.SeedSequence(self.settings.seed, spawn_key=(number,))
        layout = Layout(self.model, variant) if (variant := number % self.model.variants) else self.layout
        return Chain(
            layout, self._sampler(layout) if variant else self.sampler, self.start, seed, self.burnin, self.kept
        )


@dataclass(frozen=True, eq=False)
class Run:
    chains: list[Progress]
    burnin: int
    thin: int
    sampler: str
    complete: bool = True

    @property
    def nitt(self) -> int:
        return min(chain.iteration for chain in self.chains)

    @property
    def draws(self) -> np.ndarray:
        """Chains × draws × stored values."""
        count = min(len(chain.draws) for chain in self.chains)
        return np.array([chain.draws[:count] for chain in self.chains])


def sample(job: Job, executor: Any, verbose: bool) -> Run:
    settings = job.settings
    with _one_blas_thread():
        pool = _Threads(job) if executor is None else _Workers(job, executor)
        run = Run([], job.burnin, settings.thin or 1, job.sampler.description)
        with tqdm(desc="Sampling", unit="it", disable=not verbose, file=sys.stderr) as bar:
            until = settings.nitt or job.burnin + max(_FIRST_ROUND, 20 * run.thin)
            while until:
                settings.check_memory(job.chains, len(job.kept), (until - run.burnin) // run.thin)
                bar.total = until * job.chains
                run = pool.advance(run, until, bar.update)
                if settings.nitt or not run.complete:
                    break
                until, run = _next_round(job, run)
    _report_trouble(job, run)
    return run


def _next_round(job: Job, run: Run) -> tuple[int, Run]:
    """The iteration to go on to, or 0 if there is no more to do."""
    draws, done = within(job.monitored(run.draws), job.model.variants), run.nitt - run.burnin
    draws = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
    size, worst = np.nanmin(effective_size(draws), initial=np.inf), np.nanmax(r_hat(draws), initial=1)
    if size >= job.settings.target_ess and worst < R_HAT_LIMIT:
        return 0, run
    if done >= MOST_ITERATIONS:
        warn(
            f"The chains have not converged after {run.nitt:,} iterations: the least effective sample size is "
            f"{size:.0f}, and the largest R-hat {worst:.3f}. See summary(); set a larger nitt, or give the slowest "
            "parameters a more informative prior."
        )
        return 0, run
    wanted = min(int(done * np.clip(1.15 * job.settings.target_ess / size, 1.4, 4)), MOST_ITERATIONS)
    thin = run.thin
    while job.settings.thin is None and wanted > thin * max(_MOST_DRAWS, 2 * job.settings.target_ess):
        thin *= 2
    return run.burnin + wanted, replace(run, thin=thin)


def _report_trouble(job: Job, run: Run) -> None:
    if run.complete:
        return
    failed = [f"chain {i} at iteration {chain.iteration + 1}" for i, chain in enumerate(run.chains) if chain.failed]
    if not failed and not run.draws.size:
        raise KeyboardInterrupt
    cause = (
        f"A value that is not finite arose in {', '.join(failed)}. An improper prior, a variance that the data push to "
        "zero, or separation can cause that: give those terms proper priors."
        if failed
        else "Sampling was interrupted."
    )
    if not run.draws.size:
        raise PyglmmError(cause)
    warn(f"{cause} The fit is incomplete, with {run.draws.shape[1]} draws from each chain.")


class _Threads:
    """Kernels release the GIL, so threads run in parallel, from a notebook or a script alike."""

    def __init__(self, job: Job) -> None:
        self.chains = [job.chain(number) for number in range(job.chains)]

    def advance(self, run: Run, until: int, report: Callable[[int], Any]) -> Run:
        stop, lock = threading.Event(), threading.Lock()

        def work(chain: Chain) -> None:
            for done in chain.advance(until, run.thin):
                with lock:
                    report(done)
                if stop.is_set():
                    break

        with ThreadPoolExecutor(len(self.chains)) as threads:
            try:
                list(threads.map(work, self.chains))
            except KeyboardInterrupt:
                pass
            finally:
                stop.set()
        chains = [chain.progress() for chain in self.chains]
        return replace(run, chains=chains, complete=all(chain.iteration == until for chain in chains))


class _Workers:
    """Any executor. A chain goes out with its progress and comes back with more, so no worker keeps anything."""

    def __init__(self, job: Job, executor: Any) -> None:
        if not hasattr(executor, "submit"):
            raise PyglmmError("executor must be a concurrent.futures.Executor or a Dask client.")
        self.job, self.executor, self.thin = job, executor, 1

    def advance(self, run: Run, until: int, report: Callable[[int], Any]) -> Run:
        earlier = run.chains or repeat(None, self.job.chains)
        tasks = [(self.job, number, progress, self.thin, until, run.thin) for number, progress in enumerate(earlier)]
        chains = []
        for future in [self.executor.submit(_carry_on, *task) for task in tasks]:
            chains.append(future.result())
            report(until - (run.nitt if run.chains else 0))
        self.thin = run.thin
        return replace(run, chains=chains, complete=not any(chain.failed for chain in chains))


def _carry_on(job: Job, number: int, progress: Progress | None, thinned: int, until: int, thin: int) -> Progress:
    with _one_blas_thread():
        chain = job.chain(number)
        if progress is not None:
            chain.restore(progress, thinned)
        for _ in chain.advance(until, thin):
            pass
    return chain.progress()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Chains and BLAS would fight for cores, and the draws would depend on how many there are."""
    with _blas("sksparse.cholmod" in sys.modules).limit(limits=1):
        yield


@cache
def _blas(_with_cholmod: bool) -> ThreadpoolController:
    return ThreadpoolController()
