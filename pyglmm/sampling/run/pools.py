"""Where chains run: on threads, or on any executor."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pyglmm.errors import PyglmmError
from pyglmm.linalg.threads import one_blas_thread
from pyglmm.progress import stage
from pyglmm.sampling.run.chain import Chain, Snapshot
from pyglmm.sampling.run.job import Job, Run
from pyglmm.sampling.run.time_limit import TimeLimit

Report = Callable[[int], Any]  # is told how many more iterations are done


class Threads:
    """Runs each chain on a thread. Kernels release the GIL, so the chains run in parallel, even in a notebook."""

    pauses_freely = True

    @stage("Setting up the chains")
    def __init__(self, job: Job, run: Run) -> None:
        snapshots: list[Any] = run.chains or [None] * job.chains
        self.chains = [job.chain(number, run.burnin, snapshot) for number, snapshot in enumerate(snapshots)]

    def advance(self, run: Run, seconds: float, report: Report) -> tuple[list[Snapshot], BaseException | None]:
        """Run towards the goal for about `seconds` at most. Return the snapshots, and whatever cut the run short."""
        stop, lock, deadline = threading.Event(), threading.Lock(), time.monotonic() + seconds
        interruption = None

        def work(chain: Chain) -> None:
            for done in chain.advance(run.until, run.thin):
                with lock:
                    report(done)
                if stop.is_set() or time.monotonic() > deadline:
                    break

        with ThreadPoolExecutor(len(self.chains)) as threads:
            try:
                list(threads.map(work, self.chains))
            except KeyboardInterrupt as interrupt:
                interruption = interrupt
            finally:
                stop.set()
        return [chain.snapshot() for chain in self.chains], interruption


class Workers:
    """Runs the chains on an executor.

    A chain goes out as a snapshot and comes back as a later one. No worker keeps anything, so any may be lost.
    """

    pauses_freely = False  # each task sets its chain up again
    _SHORTEST_TASK = 20.0  # seconds; longer if it takes long to set a chain up

    def __init__(self, job: Job, executor: Any, limit: TimeLimit) -> None:
        self.job, self.executor, self.limit = job, executor, limit

    def advance(self, run: Run, seconds: float, report: Report) -> tuple[list[Snapshot], BaseException | None]:
        """Give each chain that is short of the goal one task, and return as `Threads.advance` does."""
        chains: list[Any] = list(run.chains) or [None] * self.job.chains
        # Dask would otherwise hash the arguments, and take two chains with equal ones for the same task.
        options = {"pure": False} if hasattr(self.executor, "scheduler_info") else {}
        longest = self.limit.left(run.stored > 0) / len(chains)  # since the chains may have to take turns on one worker
        task = run.burnin, run.until, run.thin, min(seconds, self._SHORTEST_TASK), longest
        futures = {}
        try:
            for number, snapshot in enumerate(chains):
                if snapshot is None or snapshot.iteration < run.until:
                    futures[number] = self.executor.submit(_carry_on, self.job, number, snapshot, *task, **options)
            for number, future in futures.items():
                before, chains[number] = chains[number], future.result()
                report(chains[number].iteration - (before.iteration if before else 0))
        except PyglmmError:
            raise
        except (Exception, KeyboardInterrupt) as interruption:  # each kind of executor has its own errors
            for future in futures.values():
                future.cancel()
            return ([] if None in chains else chains), interruption
        return chains, None


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise PyglmmError("executor must be a concurrent.futures.Executor or a Dask client.")


def _carry_on(
    job: Job, number: int, snapshot: Snapshot | None, burnin: int, until: int, thin: int, seconds: float, longest: float
) -> Snapshot:
    """Advance a chain for `seconds`, or for long enough to repay its set-up if that is within `longest`."""
    with one_blas_thread():
        began = time.monotonic()
        chain = job.chain(number, burnin, snapshot)
        ready = time.monotonic()
        set_up = ready - began
        duration = min(max(seconds, 10 * set_up), max(longest, set_up))
        for _ in chain.advance(until, thin):
            if time.monotonic() - ready > duration:
                break
    return chain.snapshot()
