"""From the content of a file of format 1 to a `Posterior`."""

from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from pyglmm.errors import without_repeated_warnings
from pyglmm.latent.start import Start
from pyglmm.model.build import assemble
from pyglmm.model.specification import Specification
from pyglmm.relatedness import Relationship
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.run.job import Job
from pyglmm.storage import netcdf
from pyglmm.storage.format1.basis import old_basis
from pyglmm.storage.format1.builder import OldBuilder
from pyglmm.storage.format1.priors import with_old_priors
from pyglmm.storage.format1.scales import old_scales


def convert(file: netcdf.File) -> Posterior:
    """Rebuild a saved fit. Its chains come out as revision 0 of the samplers, so their memory is never trusted."""
    saved, run = file.content["job"], file.content["run"]
    with without_repeated_warnings():
        assembly = assemble(Specification(**_inert(saved["recipe"]), **asdict(saved["settings"])), OldBuilder())
    scales = old_scales(assembly.model.responses)
    model, (matrices, latent) = with_old_priors(assembly, scales), saved["start"]
    start = Start(
        {c: matrix for c, matrix in zip(model.components, matrices, strict=True) if matrix is not None}, latent
    )
    job = Job(model, saved["settings"], start, old_basis(model, scales))
    posterior = Posterior.of(job, replace(run, chains=[replace(chain, room=_room(job)) for chain in run.chains]))
    for name, labels in file.labels.items():
        if netcdf.legible(list(posterior.labels[name])) != labels:
            raise ValueError(f"its model no longer gives the columns of its {name}")
    return posterior


def _inert(recipe: dict[str, Any]) -> dict[str, Any]:
    """Refuse a saved call that names other files to read. It must hold its data."""
    read = isinstance(recipe["data"], pd.DataFrame) and all(
        isinstance(r, Relationship) for r in recipe["ginverse"].values()
    )
    if "pedigree" in recipe or not read:
        raise ValueError("it names a file in place of its data")
    return recipe


def _room(job: Job) -> int:
    """How many draws of every effect each chain had room for."""
    wanted = min(max(1600 // job.chains, 64), max(4_000_000 // job.layout.reported.stop, 16))
    return 0 if job.settings.pr else wanted // 2 * 2
