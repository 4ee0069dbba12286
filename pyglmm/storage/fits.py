"""A `Posterior` in a file. The model is stored as it was resolved, so reading it consults no default and no check."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.text import FilePath
from pyglmm.results.posterior import Posterior, by_chain
from pyglmm.results.summary.chains import sample_stats
from pyglmm.results.tables import DIMENSIONS, copied_columns
from pyglmm.sampling.run.job import Run
from pyglmm.storage import netcdf
from pyglmm.storage.chains import with_sampler_facts
from pyglmm.storage.format1.conversion import convert


def write_posterior(posterior: Posterior, path: FilePath) -> None:
    groups: dict[str, dict[str, netcdf.Variable]] = {}
    if posterior.draws.size:  # a checkpoint from burn-in has none
        tables = posterior.tables().items()
        groups["posterior"] = {name: (by_chain(t), DIMENSIONS[name], t.columns.tolist()) for name, t in tables}
        groups["sample_stats"] = {name: (values, None, []) for name, values in sample_stats(posterior).items()}
    netcdf.write(path, groups, {"job": posterior.job, "labels": posterior.labels, **_without_copies(posterior)})


def read_posterior(path: FilePath) -> Posterior:
    """Read a file of any format. A checkpoint from burn-in gives a posterior with no draws."""
    file = netcdf.read(path)
    try:
        if file.format == 1:
            posterior = convert(file)
        else:
            posterior = Posterior(file.content["job"], _with_copies(file.content, file.draws), file.content["labels"])
        _check(posterior, file.draws)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise PyglmmError(f"{str(path)!r} is damaged ({error}). ArviZ may still open its draws.") from None
    return replace(posterior, run=with_sampler_facts(posterior.run))


def _without_copies(posterior: Posterior) -> dict[str, Any]:
    """Take the random effects and latent variables out of the chains, because the tables for ArviZ hold them already.

    The tables end with the shortest chain. So `head` is what else each chain has stored up to there, and the chains
    keep only their later rows.
    """
    run, copied = posterior.run, {name: places for name, places in copied_columns(posterior.job).items() if len(places)}
    others = np.setdiff1d(np.arange(len(posterior.job.kept)), np.concatenate([[], *copied.values()]))
    counts = [posterior.draws.shape[1] * (chain.thin == run.thin) for chain in run.chains]
    return {
        "copied": copied,
        "head": [chain.draws[:count, others] for chain, count in zip(run.chains, counts, strict=True)],
        "run": replace(run, chains=[replace(c, draws=c.draws[n:]) for c, n in zip(run.chains, counts, strict=True)]),
    }


def _with_copies(content: Mapping[str, Any], tables: Mapping[str, np.ndarray]) -> Run:
    """Undo `_without_copies`."""
    chains = []
    for number, (chain, head) in enumerate(zip(content["run"].chains, content["head"], strict=True)):
        rows, others = np.empty((len(head), chain.draws.shape[1])), np.ones(chain.draws.shape[1], bool)
        if len(head):
            for name, places in content["copied"].items():
                rows[:, places], others[places] = tables[name][number, :, -len(places) :], False
            rows[:, others] = head
        chains.append(replace(chain, draws=np.vstack([rows, chain.draws])))
    return replace(content["run"], chains=chains)


def _check(posterior: Posterior, tables: Mapping[str, np.ndarray]) -> None:
    """Refuse a file whose chains this release would misread, rather than report numbers that it never held."""
    if any(len(chain.sums) != posterior.layout.size for chain in posterior.run.chains):
        raise ValueError("its chains do not match its model")
    if not posterior.draws.size:
        return
    for name, table in posterior.tables().items():
        if not (np.abs(by_chain(table) - tables[name]) <= 1e-6 * np.abs(tables[name]).max(axis=(0, 1))).all():
            raise ValueError(f"its model no longer gives its {name}")
