"""A fit as its recipe, its settings and its chains. Loading builds the model again from the recipe."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError, PyglmmWarning
from pyglmm.io.text import FilePath
from pyglmm.model.build import build_model
from pyglmm.results.arviz import DIMENSIONS, frames
from pyglmm.results.fit import Fit
from pyglmm.results.posterior import by_chain
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.run.job import Job, Run
from pyglmm.storage import netcdf


def save(job: Job, run: Run, path: FilePath) -> None:
    groups: dict[str, dict[str, netcdf.Variable]] = {}
    if run.draws.size:  # a checkpoint from burn-in has none
        fit = Fit(job, run)
        groups["posterior"] = {
            name: (by_chain(frame), DIMENSIONS[name], frame.columns.tolist()) for name, frame in frames(fit).items()
        }
        groups["sample_stats"] = {"Deviance": (by_chain(fit.Deviance), None, [])}
    netcdf.write(path, groups, {"job": _describe(job), "run": run})


def _describe(job: Job) -> dict[str, Any]:
    start = [job.start.matrices.get(component) for component in job.model.components], job.start.latent
    return {"recipe": job.model.recipe, "settings": job.settings, "start": start}


def load(path: FilePath) -> Fit:
    """Open a fit that `Fit.save` or `checkpoint=` wrote, in this release or any earlier one."""
    draws, content = netcdf.read(path)
    if not draws:
        raise PyglmmError(
            f"{str(path)!r} is a checkpoint from burn-in, with no draws yet. Call fit again with it as checkpoint=."
        )
    try:
        with warnings.catch_warnings(action="ignore", category=PyglmmWarning):  # they were given when it was fitted
            model = build_model(**_inert(content["job"]["recipe"]))
        matrices, latent = content["job"]["start"]
        start = Start(
            {c: matrix for c, matrix in zip(model.components, matrices, strict=True) if matrix is not None}, latent
        )
        fit = Fit(Job(model, content["job"]["settings"], start), content["run"])
        for name, frame in frames(fit).items():
            if not (np.abs(by_chain(frame) - draws[name]) <= 1e-6 * np.abs(draws[name]).max(axis=(0, 1))).all():
                raise ValueError(f"its model no longer gives its {name}")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise PyglmmError(f"{str(path)!r} is damaged ({error}). ArviZ may still open its draws.") from None
    return fit


def _inert(recipe: dict[str, Any]) -> dict[str, Any]:
    """A recipe holds its data, and must not name other files to read."""
    if "pedigree" in recipe or any(isinstance(value, str) for value in (recipe["data"], *recipe["ginverse"].values())):
        raise ValueError("it names a file in place of its data")
    return recipe


def resume(job: Job, path: FilePath, seeded: bool) -> tuple[Job, Run | None]:
    """The run in a checkpoint, if there is one yet. Unless the user gave a seed, the job takes the checkpoint's."""
    target: Path = netcdf.check_target(path)
    if not target.exists() or not target.stat().st_size:
        return job, None
    content = netcdf.read(path)[1]
    if not seeded:
        job = replace(job, settings=replace(job.settings, seed=content["job"]["settings"].seed))
    for part, given in _describe(job).items():
        if netcdf.digest(given) != netcdf.digest(content["job"][part]):
            other = {"recipe": "another model or other data", "settings": "other settings", "start": "another start"}[
                part
            ]
            raise PyglmmError(
                f"The checkpoint {str(path)!r} is of a fit with {other}, and was left alone. Give a new path, or go on "
                "from it with pyglmm.load(path).extend()."
            )
    return job, content["run"]
