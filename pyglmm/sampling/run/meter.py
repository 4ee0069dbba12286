"""The line that shows how far sampling has come, how well the chains have mixed, and how long is left."""

import math
import sys
import time
from contextlib import suppress

from tqdm import tqdm

from pyglmm.progress import watched
from pyglmm.sampling.run.convergence import Mixing
from pyglmm.sampling.run.job import Job, Run
from pyglmm.sampling.run.time_limit import TimeLimit

_REDRAW_GAP = 0.2  # seconds, in a terminal or a notebook
_LOG_GAP = 10.0  # seconds between the first lines of a log file. Later ones are further apart
_SETTLING = 1.0  # seconds, before which the pace says little of the time to go


class Meter:
    """A bar that is redrawn in a terminal or a notebook, or plain lines in a log file."""

    def __init__(self, job: Job, run: Run, limit: TimeLimit, verbose: bool) -> None:
        self.chains, self.burnin, self.limit, self.verbose = job.chains, run.burnin, limit, verbose
        self.target = job.settings.target_ess if run.open_ended else None
        self.done = self.done_before = sum(chain.iteration for chain in run.chains)  # over all the chains
        self.end = run.until  # the iteration at which the chains are expected to stop
        self.mixing: Mixing | None = None
        self.bar = tqdm(total=1, bar_format=" ", dynamic_ncols=True) if verbose and watched() else None
        self.began = time.monotonic()
        self.due = self.began + (0 if self.bar else _LOG_GAP)

    def count(self, iterations: int) -> None:
        """Add some iterations to those that are done, and show the line if it is due."""
        self.done += iterations
        if (now := time.monotonic()) >= self.due:
            self.due = now + (_REDRAW_GAP if self.bar else max(_LOG_GAP, (now - self.began) / 4))
            self._show(self._time_to_go())

    def close(self, run: Run) -> None:
        """Show where the run has stopped."""
        self.end = run.nitt if run.complete else self.end
        self._show("")
        if self.bar:
            self.bar.close()

    def _show(self, to_go: str) -> None:
        phase = "Burn-in" if self.done < self.burnin * self.chains else "Sampling"
        share = min(self.done / (self.end * self.chains), 1)
        facts = tqdm.format_interval(time.monotonic() - self.began) + to_go
        if self.mixing and math.isfinite(self.mixing.least_size):
            facts += f", least ESS {self.mixing.least_size:.0f}" + (f"/{self.target:g}" if self.target else "")
            facts += f", R-hat {self.mixing.largest_r_hat:.3f}"
        with suppress(OSError, ValueError, AttributeError):  # stderr may be closed or absent, and the work must go on
            if self.bar:
                self.bar.n, self.bar.bar_format = share, f"{phase:8} {share:4.0%}|{{bar:10}}| {facts}"
                self.bar.refresh()
            elif self.verbose:
                sys.stderr.write(f"{phase}: {share:.0%}, iteration {self.done // self.chains}/{self.end}, {facts}\n")
                sys.stderr.flush()

    def _time_to_go(self) -> str:
        """Until the mixing has been measured, a run to convergence is known only to last to its first check."""
        elapsed, made = time.monotonic() - self.began, self.done - self.done_before
        if elapsed < _SETTLING or made <= 0:
            return ""
        seconds = (self.end * self.chains - self.done) * elapsed / made
        bound = "at least " if self.target and not self.mixing else ""
        if self.limit.left() < seconds:
            seconds, bound = self.limit.left(), ""
        return f", {bound}{tqdm.format_interval(math.ceil(max(seconds, 0)))} to go"
