"""Running chains side by side, for a set number of iterations or until they have converged."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pyglmm.errors import PyglmmError, warn
from pyglmm.limits import check_memory
from pyglmm.linalg.threads import one_blas_thread
from pyglmm.sampling.run.diagnostics import effective_size, r_hat, within
from pyglmm.sampling.run.divergences import divergence_warning
from pyglmm.sampling.run.job import Job, Run
from pyglmm.sampling.run.pools import Threads, Workers, check_executor

MOST_ITERATIONS = 200_000  # of each chain after burn-in, when running until converged
R_HAT_LIMIT = 1.01
_FIRST_ROUND = 500  # iterations after burn-in, or half as many for a sampler that needs less burn-in than this
_MOST_DRAWS = 5000  # of each chain; past that they are thinned, unless the user set `thin`
_MOST_AT_ONCE = 64  # fits that wait on an executor
_SPARE_BYTES = 5e8  # for the set-ups of fits that wait their turn
_CHECKPOINT_EVERY = 2.0  # seconds at first. Later ones are further apart,
_LONGEST_GAP = 300.0  # up to this, unless writing them would take more than a twentieth of the time


def first_round(job: Job) -> Run:
    """Plan a new run. This sets the sampler up, and so finds the faults that the model alone does not show."""
    settings, thin = job.settings, job.settings.thin or 1
    if settings.nitt:  # before the sampler is set up, which can take a while
        _check_memory(job, Run([], settings.burnin or 0, thin, "", settings.nitt, open_ended=False))
    with one_blas_thread():
        sampler = job.sampler()
    burnin = sampler.burnin if settings.burnin is None else settings.burnin
    until = settings.nitt or burnin + max(_FIRST_ROUND // (1 + (sampler.burnin < _FIRST_ROUND)), 20 * thin)
    run = Run([], burnin, thin, sampler.description, until, open_ended=settings.nitt is None)
    _check_memory(job, run)
    return run


def sample(job: Job, run: Run, executor: Any, verbose: bool, checkpoint: Callable[[Run], None] | None = None) -> Run:
    """Carry a run on to its end. `checkpoint` is given it now and then, and when it stops."""
    check_executor(executor)
    if run.complete:
        return run
    interruption, began, gap = None, time.monotonic(), _CHECKPOINT_EVERY if checkpoint else math.inf
    _check_memory(job, run)
    with one_blas_thread():
        run = _for_todays_samplers(job, run)
        pool = Threads(job, run) if executor is None else Workers(job, executor)
        due = time.monotonic() + gap
        with _progress_bar(job, run, verbose) as bar:
            while not (run.complete or run.failed or interruption):
                try:
                    chains, interruption = pool.advance(run, due - time.monotonic(), bar.update)
                    run = replace(run, chains=chains)
                    if run.nitt == run.until and not run.failed:
                        run = _next_round(job, run) if run.open_ended else replace(run, complete=True)
                        bar.total = run.until * job.chains
                    if checkpoint and (paused := time.monotonic()) >= due:
                        checkpoint(run)
                        now = time.monotonic()
                        due = now + max(gap, min((now - began) / 10, _LONGEST_GAP), 20 * (now - paused))
                except KeyboardInterrupt as interrupt:
                    interruption = interrupt
    if checkpoint and run.chains:
        checkpoint(run)
    if not run.complete:
        _report_early_stop(job, run, interruption)
    if doubt := divergence_warning(job, run):
        warn(doubt)
    return run


def _for_todays_samplers(job: Job, run: Run) -> Run:
    """If another revision of the samplers began this run, say in its description which sampler goes on with it."""
    if run.failed or all(chain.current for chain in run.chains):
        return run
    today = job.sampler()
    if all(chain.iteration <= run.burnin for chain in run.chains):  # there are no draws to keep
        return replace(run, chains=[], sampler=today.description)
    if (today.name, today.factors_equations) in {(chain.sampler, chain.factors_equations) for chain in run.chains}:
        return run
    return replace(run, sampler=f"{run.sampler}, then {today.description}")


def sample_all(jobs: Sequence[tuple[str, Job]], executor: Any, verbose: bool) -> list[Run]:
    """Sample jobs one after another, or with an executor all at once. Each comes with its name, for messages.

    All are set up first, so that hours of sampling are not lost to a fault in the last of them.
    """
    check_executor(executor)
    planned = _plan_all(jobs)
    with tqdm(desc="Fitting", total=len(jobs), disable=not verbose) as bar:

        def work(number: int) -> Run:
            with naming(jobs[number][0]):
                run = sample(*planned.pop(number), executor, verbose=False)
            bar.update()
            if executor is None and not (run.complete or run.failed):
                raise KeyboardInterrupt
            return run

        if executor is None:
            return list(map(work, range(len(jobs))))
        threads = ThreadPoolExecutor(_MOST_AT_ONCE)
        try:
            return list(threads.map(work, range(len(jobs))))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


def _plan_all(jobs: Sequence[tuple[str, Job]]) -> dict[int, tuple[Job, Run]]:
    """Plan each run on a copy of its job, whose set-up is freed when the copy is dropped.

    Small set-ups are kept. A large one is made again when its turn comes, unless that is first, which is why the jobs
    are taken from last to first.
    """
    planned, spare = {}, _SPARE_BYTES
    for number, (name, job) in reversed(list(enumerate(jobs))):
        ready = replace(job)
        with naming(name):
            run = first_round(ready)
        size = 8.0 * ready.layout.design.shape[1] ** 2 + 100.0 * ready.layout.design.nnz  # as if the factor were dense
        if kept := size <= spare and not job.model.markers:
            spare -= size
        planned[number] = (ready if kept or not number else replace(job)), run
    return planned


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which of several models is at fault in any error about the input."""
    try:
        yield
    except PyglmmError as error:
        raise PyglmmError(f"In {name}: {error}") from None


def _check_memory(job: Job, run: Run) -> None:
    draws, columns = (run.until - run.burnin) // run.thin, len(job.kept)
    check_memory(
        8 * 3 * job.chains * draws * columns,  # the chains' own, all of them together, and the frames
        f"Storing {draws:,} draws of {columns:,} values from {job.chains} chains",
        "Raise thin, or leave pr and pl off: breeding_values() and predict() do not need them.",
    )


def _progress_bar(job: Job, run: Run, verbose: bool) -> tqdm:
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # a log file wants few lines
    total, done = run.until * job.chains, sum(chain.iteration for chain in run.chains)
    return tqdm(desc="Sampling", total=total, initial=done, disable=not verbose, mininterval=0.1 if watched else 10)


def _next_round(job: Job, run: Run) -> Run:
    """Mark a run that has reached its goal as complete if it has converged, and otherwise set it a later goal."""
    draws, done = within(job.monitored(run.draws), job.model.variants), run.nitt - run.burnin
    draws = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
    size, worst = np.nanmin(effective_size(draws), initial=np.inf), np.nanmax(r_hat(draws), initial=1)
    if size >= job.settings.target_ess and worst < R_HAT_LIMIT and draws.shape[1] >= 20:
        return replace(run, complete=True)
    stopped = f"the least effective sample size is {size:.0f}, and the largest R-hat {worst:.3f}"
    if done >= MOST_ITERATIONS:
        warn(
            f"The chains have not converged after {run.nitt:,} iterations: {stopped}. See summary(); extend() the fit, "
            "or give the slowest parameters a more informative prior."
        )
        return replace(run, complete=True)
    growth = np.clip(1.15 * job.settings.target_ess / size, 1.4, 4)
    wanted, thin = min(max(int(done * growth), 20 * run.thin), max(MOST_ITERATIONS, done + 1)), run.thin
    while job.settings.thin is None and wanted > thin * max(_MOST_DRAWS, 2 * job.settings.target_ess):
        thin *= 2
    longer = replace(run, until=run.burnin + wanted, thin=thin)
    try:
        _check_memory(job, longer)
    except PyglmmError as error:
        warn(f"The chains stopped before they had converged: {stopped}. {error}")
        return replace(run, complete=True)
    return longer


def _report_early_stop(job: Job, run: Run, interruption: BaseException | None) -> None:
    if run.failed:
        where = (
            f"chain {i} at iteration {chain.iteration + 1}, in {job.layout.first_non_finite(chain.memory[1])}"
            for i, chain in enumerate(run.chains)
            if chain.failed
        )
        cause = (
            f"A value that is not finite arose in {'; '.join(where)}. An improper prior, a variance that the data push "
            "to zero, or separation can cause that: give those terms proper priors."
        )
    elif isinstance(interruption, KeyboardInterrupt):
        cause = "Sampling was interrupted."
    else:
        cause = f"The executor failed: {interruption!r}."
    if not run.draws.size:
        raise PyglmmError(cause) if run.failed or interruption is None else interruption
    advice = "" if run.failed else " extend() carries it on."
    warn(f"{cause} The fit is incomplete, with {run.draws.shape[1]} draws from each chain.{advice}")
