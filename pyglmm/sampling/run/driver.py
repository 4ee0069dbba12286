"""Running chains side by side, for a set number of iterations or until they have converged."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from pyglmm.errors import PyglmmError, warn
from pyglmm.limits import check_memory
from pyglmm.linalg.threads import one_blas_thread
from pyglmm.sampling.run.convergence import FEWEST_DRAWS, Mixing, measure
from pyglmm.sampling.run.divergences import divergence_warning
from pyglmm.sampling.run.job import Job, Run
from pyglmm.sampling.run.meter import Meter
from pyglmm.sampling.run.pools import Threads, Workers, check_executor
from pyglmm.sampling.run.time_limit import TimeLimit

MOST_ITERATIONS = 200_000  # of each chain after burn-in, when running until converged
R_HAT_LIMIT = 1.01
_SHORTEST_FIRST_ROUND, _LONGEST_FIRST_ROUND = 100, 500  # iterations after burn-in. Its length grows with the burn-in
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0  # of a run's length after burn-in, from one check of convergence to the next
_MOST_DRAWS = 5000  # of each chain. Beyond this number the draws are thinned, unless the user set `thin`
_MOST_AT_ONCE = 64  # fits that wait on an executor
_SPARE_BYTES = 5e8  # for the set-ups of fits that wait their turn
_CHECKPOINT_EVERY = 2.0  # seconds, at first
_MEASURE_EVERY = 2.0  # seconds, at first, between two measurements of the mixing that are made only to be shown
_LONGEST_GAP = 300.0  # seconds, to which both of those grow


class _Chore:
    """The timing of work for which the chains pause. The gaps grow, and keep it under a twentieth of the time."""

    def __init__(self, first_gap: float) -> None:
        self.first_gap, self.began = first_gap, time.monotonic()
        self.due = self.began + first_gap

    def left(self) -> float:
        return self.due - time.monotonic()

    @contextmanager
    def doing(self) -> Iterator[None]:
        paused = time.monotonic()
        yield
        now = time.monotonic()
        self.due = now + max(self.first_gap, min((now - self.began) / 10, _LONGEST_GAP), 20 * (now - paused))


def first_round(job: Job) -> Run:
    """Plan a new run. This sets the sampler up, and so finds the faults that the model alone does not show."""
    settings, thin = job.settings, job.settings.thin or 1
    if settings.nitt:  # before the sampler is set up, which can take a while
        _check_memory(job, Run([], settings.burnin or 0, thin, "", settings.nitt, open_ended=False))
    with one_blas_thread():
        sampler = job.sampler()
    burnin = sampler.burnin if settings.burnin is None else settings.burnin
    length = min(_SHORTEST_FIRST_ROUND + sampler.burnin, _LONGEST_FIRST_ROUND)
    until = settings.nitt or burnin + max(length, FEWEST_DRAWS * thin)
    run = Run([], burnin, thin, sampler.description, until, open_ended=settings.nitt is None)
    _check_memory(job, run)
    return run


def sample(
    job: Job,
    run: Run,
    executor: Any,
    verbose: bool,
    checkpoint: Callable[[Run], None] | None = None,
    limit: TimeLimit | None = None,
) -> Run:
    """Carry a run on to its end, or to the time limit. `checkpoint` is given the run now and then, and at last."""
    check_executor(executor)
    if run.complete:
        return run
    limit = limit or TimeLimit()
    _check_memory(job, run)
    with one_blas_thread():
        run = _for_todays_samplers(job, run)
        pool = Threads(job, run) if executor is None else Workers(job, executor, limit)
        limit.begin_sampling()
        run, interruption = _advance(job, run, pool, Meter(job, run, limit, verbose), checkpoint, limit)
    if checkpoint and run.chains:
        checkpoint(run)
    if not run.complete:
        _report_early_stop(job, run, interruption, limit)
    if doubt := divergence_warning(job, run):
        warn(doubt)
    return run


def _advance(
    job: Job,
    run: Run,
    pool: Threads | Workers,
    meter: Meter,
    checkpoint: Callable[[Run], None] | None,
    limit: TimeLimit,
) -> tuple[Run, BaseException | None]:
    """Advance the chains until something stops them. Return the run, and any exception that cut it short."""
    saving = _Chore(_CHECKPOINT_EVERY if checkpoint else math.inf)
    measuring = _Chore(_MEASURE_EVERY if meter.verbose else math.inf)
    interruption, shortcoming = None, None
    try:
        while not (run.complete or run.failed or interruption or limit.reached):
            try:
                pause = min(
                    saving.left(), limit.next_look(run.stored > 0), measuring.left() if pool.pauses_freely else math.inf
                )
                chains, interruption = pool.advance(run, pause, meter.count)
                run = replace(run, chains=chains)
                if run.failed:
                    break
                if run.nitt == run.until and run.open_ended:
                    with measuring.doing():
                        mixing = _check(job, run)
                    run, shortcoming = _next_round(job, run, mixing)
                    _show_mixing(job, run, mixing, meter)
                elif measuring.left() <= 0 or (run.nitt == run.until and meter.verbose):
                    with measuring.doing():
                        if run.stored >= FEWEST_DRAWS:
                            _show_mixing(job, run, next(measure(job, run)), meter)
                if run.nitt == run.until:
                    run = replace(run, complete=True)
                if checkpoint and saving.left() <= 0:
                    with saving.doing():
                        checkpoint(run)
                limit.reached = not (run.complete or interruption) and limit.left(run.stored > 0) <= 0
            except KeyboardInterrupt as interrupt:
                interruption = interrupt
    finally:
        meter.close(run)
    if shortcoming:
        warn(shortcoming)
    return run, interruption


def _for_todays_samplers(job: Job, run: Run) -> Run:
    """If another revision of the samplers began this run, add to its description any new sampler that goes on."""
    if run.failed or all(chain.current for chain in run.chains):
        return run
    today = job.sampler()
    if all(chain.iteration <= run.burnin for chain in run.chains):  # there are no draws to keep
        return replace(run, chains=[], sampler=today.description)
    if (today.name, today.factors_equations) in {(chain.sampler, chain.factors_equations) for chain in run.chains}:
        return run
    return replace(run, sampler=f"{run.sampler}, then {today.description}")


def sample_all(
    jobs: Sequence[tuple[str, Job]], executor: Any, verbose: bool, limits: Sequence[TimeLimit] = ()
) -> list[Run]:
    """Sample jobs one after another, or with an executor all at once. Each comes with its name, for messages.

    All are set up first, so that hours of sampling are not lost to a fault in the last of them. A job's time
    limit, if the jobs have them, counts from when its turn comes.
    """
    check_executor(executor)
    planned = _plan_all(jobs)
    with tqdm(desc="Fitting", total=len(jobs), disable=not verbose) as bar:

        def work(number: int) -> Run:
            limit = limits[number] if limits else TimeLimit()
            limit.restart()
            with naming(jobs[number][0]):
                run = sample(*planned.pop(number), executor, verbose=False, limit=limit)
            bar.update()
            if executor is None and not (run.complete or run.failed or limit.reached):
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
        design = ready.pruned.layout.design
        size = 8.0 * design.shape[1] ** 2 + 100.0 * design.nnz  # as if the factor were dense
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
        8 * 3 * job.chains * draws * columns,  # three copies: each chain's, all of them stacked, and the frames
        f"Storing {draws:,} draws of {columns:,} values from {job.chains} chains",
        "Raise thin, or leave pr and pl off: breeding_values() and predict() do not need them.",
    )


def _converged(job: Job, mixing: Mixing) -> bool:
    return mixing.least_size >= job.settings.target_ess and mixing.largest_r_hat < R_HAT_LIMIT


def _check(job: Job, run: Run) -> Mixing:
    """Measure the parameters until one is found that has not converged."""
    for mixing in measure(job, run):
        if not _converged(job, mixing):
            break
    return mixing


def _shortfall(job: Job, mixing: Mixing) -> float:
    """Estimate the factor by which the run's length after burn-in must grow for it to converge.

    The effective size grows with the length, and R-hat's excess over 1 shrinks with it. But the largest of several
    R-hats is high partly by chance, so it counts only by its square root.
    """
    excess = max((mixing.largest_r_hat - 1) / (R_HAT_LIMIT - 1), 0)
    return max(job.settings.target_ess / mixing.least_size, math.sqrt(excess))


def _show_mixing(job: Job, run: Run, mixing: Mixing, meter: Meter) -> None:
    meter.mixing = mixing
    if run.open_ended:
        needed = min((run.nitt - run.burnin) * _shortfall(job, mixing), MOST_ITERATIONS)
        meter.end = max(run.burnin + int(needed), run.until)


def _next_round(job: Job, run: Run, mixing: Mixing) -> tuple[Run, str | None]:
    """Set a later goal for a run that has reached its last one, unless it has converged.

    The goal depends only on the draws, so a seed fixes where the run ends. It lies a little short of where the run is
    expected to converge, because that estimate is rough. A run that must stop unconverged comes with the reason.
    """
    if _converged(job, mixing) and run.stored >= FEWEST_DRAWS:
        return run, None
    if (done := run.nitt - run.burnin) >= MOST_ITERATIONS:
        return run, (
            f"The chains have not converged after {run.nitt:,} iterations: {list(measure(job, run))[-1]}. See "
            "summary(); extend() the fit, or give the slowest parameters a more informative prior."
        )
    growth = min(max(_shortfall(job, mixing) ** 0.75, _LEAST_GROWTH), _MOST_GROWTH)
    wanted, thin = min(max(math.ceil(done * growth), FEWEST_DRAWS * run.thin), MOST_ITERATIONS), run.thin
    while job.settings.thin is None and wanted > thin * max(_MOST_DRAWS, 2 * job.settings.target_ess):
        thin *= 2
    longer = replace(run, until=run.burnin + wanted, thin=thin)
    try:
        _check_memory(job, longer)
    except PyglmmError as error:
        return run, f"The chains stopped before they had converged: {list(measure(job, run))[-1]}. {error}"
    return longer, None


def _report_early_stop(job: Job, run: Run, interruption: BaseException | None, limit: TimeLimit) -> None:
    if run.failed:
        where = (
            f"chain {i} at iteration {chain.iteration + 1}, in {job.pruned.layout.first_non_finite(chain.memory[1])}"
            for i, chain in enumerate(run.chains)
            if chain.failed
        )
        cause = (
            f"A value that is not finite arose in {'; '.join(where)}. An improper prior, a variance that the data push "
            "to zero, or separation can cause that: give those terms proper priors."
        )
    elif limit.reached:
        cause = f"Sampling stopped at the limit of max_seconds = {limit.seconds:g}."
        if not run.stored:
            raise PyglmmError(
                f"{cause} There are no draws yet, because the chains are at iteration {run.nitt:,} of a burn-in of "
                f"{run.burnin:,}. Raise max_seconds, or repeat the call with a checkpoint=, from which it carries on."
            )
    elif isinstance(interruption, KeyboardInterrupt):
        cause = "Sampling was interrupted."
    else:
        cause = f"The executor failed: {interruption!r}."
    if not run.stored:
        raise PyglmmError(cause) if run.failed or interruption is None else interruption
    advice = "" if run.failed else " extend() carries it on."
    warn(f"{cause} The fit is incomplete, with {run.stored} draws from each chain.{advice}")
