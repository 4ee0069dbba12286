"""How each chain's sampler fared."""

import numpy as np
import pandas as pd

from pyglmm.results.posterior import Posterior, by_chain
from pyglmm.sampling.run.chain import Snapshot

_COLUMNS = {"scheme": object, "iterations": int, "acceptance": float, "divergences": "Int64", "diverging": float}


def chain_diagnostics(posterior: Posterior) -> pd.DataFrame:
    """Make the frame of `Fit.diagnostics`."""
    rows = [_row(chain) for chain in posterior.run.chains]
    return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="chain"), list(_COLUMNS)).astype(_COLUMNS)


def _row(chain: Snapshot) -> tuple[str, int, float, int | None, float]:
    counts = chain.counts
    if counts is None or not counts.iterations:
        return chain.sampler, 0, np.nan, None, np.nan
    share = counts.divergent_iterations / counts.iterations
    return chain.sampler, counts.iterations, counts.acceptance, counts.divergences, share


def sample_stats(posterior: Posterior) -> dict[str, np.ndarray]:
    """Give ArviZ's group of that name, as chains × draws. `diverging` is left out unless every draw has it."""
    diverging = posterior.run.diverging
    return {"Deviance": by_chain(posterior.deviance())} | ({} if diverging is None else {"diverging": diverging})
