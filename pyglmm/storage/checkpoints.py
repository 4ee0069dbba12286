"""Checkpoints. One is a saved fit, which the call that wrote it can carry on."""

from dataclasses import replace

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.text import FilePath
from pyglmm.latent.start import Start, read_start
from pyglmm.model.build import read_inputs
from pyglmm.model.data.records import named_columns, sampling_variances
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model
from pyglmm.model.specification import Specification
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.run.job import Job, Run
from pyglmm.sampling.run.settings import Settings
from pyglmm.storage import netcdf
from pyglmm.storage.codec import digest
from pyglmm.storage.fits import read_posterior, write_posterior

_AS_WRITTEN: tuple[str, ...] = ("formula", "data", "random", "rcov", "family", "prior", "markers", "theta_scale")
_AS_WRITTEN += ("aggregate", "singular_ok", "weights")


def write_checkpoint(posterior: Posterior, path: FilePath, run: Run) -> None:
    write_posterior(replace(posterior, run=run), path)


def read_checkpoint(path: FilePath, given: Specification) -> Posterior | None:
    """What an earlier run of this call has saved, or None if it has saved nothing yet.

    It is the calls that are compared, and not the models, since today's defaults may resolve the same call otherwise.
    """
    target = netcdf.check_target(path)
    if not target.exists() or not target.stat().st_size:
        return None
    posterior = read_posterior(path)
    if other := _difference(given, posterior.job):
        raise PyglmmError(
            f"The checkpoint {str(path)!r} is of a fit with {other}, and was left alone. Give a new path, or go on "
            "from it with pyglmm.load(path).extend()."
        )
    return posterior


def _difference(given: Specification, saved: Job) -> str | None:
    """Say in words how a call differs from the saved one. A call without a seed takes the saved seed."""
    settings = Settings.of(replace(given, seed=saved.settings.seed) if given.seed is None else given)
    if not _same_model(read_inputs(given), saved.model):
        return "another model or other data"
    if settings != saved.settings:
        return "other settings"
    return None if _same_start(read_start(given.start, saved.model), saved) else "another start"


def _same_model(given: Specification, model: Model) -> bool:
    saved, responses = model.specification, model.responses
    if any(digest(getattr(given, name)) != digest(getattr(saved, name)) for name in _AS_WRITTEN):
        return False
    mev = given.mev
    if mev is not None and not named_columns(mev):
        mev = sampling_variances(mev, given.data, responses.row, ~responses.seen)
    ours, theirs = given.ginverse or {}, saved.ginverse or {}
    return (
        digest(mev) == digest(saved.mev)
        and ours.keys() == theirs.keys()
        and all(ours[column].same_as(theirs[column]) for column in ours)
    )


def _same_start(given: Start, saved: Job) -> bool:
    """Whether two starts agree. Where a latent variable is not free, its start is the release's and not the user's."""
    free = np.isin(saved.model.responses.kind, (Kind.LATENT, Kind.MISSING))
    ours, theirs = (
        [*map(start.matrices.get, saved.model.components), None if start.latent is None else start.latent[free]]
        for start in (given, saved.start)
    )
    return digest(ours) == digest(theirs)
