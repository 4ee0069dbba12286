"""Running chains side by side, for a set number of iterations or until they have converged."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pyglmm.errors import PyglmmError, warn
from pyglmm.sampling.chain import Chain, Progress
from pyglmm.sampling.diagnostics import effective_size, r_hat, within
from pyglmm.sampling.job import Job, Run

MOST_ITERATIONS = 200_000  # of each chain after burn-in, when running until converged
R_HAT_LIMIT = 1.01
_FIRST_ROUND = 500
_MOST_DRAWS = 5000  # of each chain; past that they are thinned, unless the user set `thin`


def sample(job: Job, executor: Any, verbose: bool) -> Run:
    settings = job.settings
    with _one_blas_thread():
        pool = _Threads(job) if executor is None else _Workers(job, executor)
        run = Run([], job.burnin, settings.thin or 1, job.sampler.description)
        until = settings.nitt or job.burnin + max(_FIRST_ROUND, 20 * run.thin)
        with _progress_bar(until * job.chains, verbose) as bar:
            while until:
                settings.check_memory(job.chains, len(job.kept), (until - run.burnin) // run.thin)
                bar.total = until * job.chains
                run = pool.advance(run, until, bar.update)
                if settings.nitt or not run.complete:
                    break
                until, run = _next_round(job, run)
    _report_trouble(job, run)
    return run


def _progress_bar(total: int, verbose: bool) -> tqdm:
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # a log file wants few lines
    return tqdm(desc="Sampling", total=total, disable=not verbose, mininterval=0.1 if watched else 10)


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
