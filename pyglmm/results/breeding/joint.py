"""Joint draws of every effect, from a fit that may have stored only a few."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice

import numpy as np

from pyglmm.linalg.threads import one_blas_thread
from pyglmm.progress import stage
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.run.chain import Chain

BATCH_CELLS = 4_000_000


def joint_draws(posterior: Posterior, least: int) -> Iterator[np.ndarray]:
    """Yield batches of draws × the chains' values: the stored samples, and then as many more as make up `least`."""
    stored = posterior.samples.reshape(-1, posterior.layout.reported.stop)
    rows = chain(stored, _further_draws(posterior, least - len(stored), least))
    with stage("Drawing the breeding values", max(least, len(stored))) as progress:
        while batch := list(islice(rows, max(BATCH_CELLS // stored.shape[1], 1))):
            yield np.array(batch)
            progress.update(len(batch))


def _further_draws(posterior: Posterior, count: int, whole: int) -> Iterator[np.ndarray]:
    """Run copies of the chains on, with the spacing at which the `whole` number would span the fit's iterations."""
    job, run = posterior.job, posterior.run
    if count <= 0 or run.failed:
        return
    spacing = max(posterior.iterations // whole, 1)

    def advance(running: Chain) -> np.ndarray:
        for _ in running.advance(running.iteration + spacing, run.thin):
            pass
        return running.whole_values()[: posterior.layout.reported.stop].copy()

    with one_blas_thread():
        chains = [job.chain(number, run.burnin, snapshot) for number, snapshot in enumerate(run.chains)]
    with ThreadPoolExecutor() as threads:
        for _ in range(math.ceil(count / len(chains))):
            with one_blas_thread():
                draws = list(threads.map(advance, chains))
            if any(each.failed for each in chains):
                return
            yield from draws
