"""The tables of draws under MCMCglmm's names: the labels of their columns, and where a chain stores them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.model.model import Model
from pyglmm.model.structural import Scaled
from pyglmm.sampling.run.job import Job

# From each table to the name of its last dimension, in ArviZ and in a saved fit.
DIMENSIONS = {
    "Sol": "effect",
    "VCV": "component",
    "CP": "cutpoint",
    "Dispersion": "dispersion",
    "Lambda": "path",
    "ThetaS": "multiplier",
    "Markers": "marker_parameter",
    "Liab": "record",
}


def table_labels(job: Job) -> dict[str, Sequence[Any]]:
    """Label each table's columns. A table that the model lacks gets none."""
    model = job.model
    responses = (response.data for response in model.responses.each)
    return {
        "Sol": [*model.fixed.names, *(model.random_effect_names() if job.settings.pr else [])],
        "VCV": [name for term in model.terms for name in term.entries],
        "CP": [f"cutpoint.trait{data.traits[0]}.{j}" for data in responses for j in range(1, len(data.cutpoints) - 2)],
        "Dispersion": [dispersion.name for dispersion in model.dispersions],
        "Lambda": model.paths.names if model.paths else [],
        "ThetaS": ["theta_scale"] * isinstance(model.variation, Scaled),
        "Markers": [name for term in model.markers for name in term.parameter_names],
        "Liab": pd.RangeIndex(len(model.responses.row) * job.settings.pl),
    }


def table_values(job: Job, name: str, stored: np.ndarray) -> np.ndarray:
    """Turn draws × the stored values into draws × the columns of one table."""
    layout = job.layout
    if name == "Sol":
        return np.hstack([layout.fixed_effects(stored[:, layout.effects]), stored[:, copied_columns(job)[name]]])
    if name == "VCV":
        return covariance_values(job.model, stored[:, layout.covariances])
    if name == "Dispersion":
        covariances, cells = stored[:, layout.covariances], job.model.matrix_slices
        return np.hstack([each.parameter(covariances[:, cells[each]]) for each in job.model.dispersions])
    if name == "Liab":
        return stored[:, -len(job.model.offset) :] / job.model.responses.root_weights
    places = {"CP": layout.cutpoints, "Lambda": layout.scalars, "ThetaS": layout.scalars, "Markers": layout.genomic}
    return stored[:, places[name]]


def copied_columns(job: Job) -> dict[str, np.ndarray]:
    """Find the stored values that are copied, unchanged, to the last columns of the two tables that can be large."""
    model, layout, effects = job.model, job.layout, [np.zeros(0, int)]
    if job.settings.pr:
        effects += [layout.effects.start + model.reported(term)[1] for term in model.terms]
        effects += [np.arange(places.effects.start, places.effects.stop) for places in layout.markers.values()]
    latent = len(model.responses.row) * (job.settings.pl and model.responses.weights is None)
    return {"Sol": np.concatenate(effects), "Liab": np.arange(len(job.kept) - latent, len(job.kept))}


def covariance_values(model: Model, covariances: np.ndarray) -> np.ndarray:
    """Turn draws of all the components' matrices into draws × the columns of VCV."""
    values = []
    for term in model.terms:
        cells = model.cells(term)
        for i, j, correlation, axis in term.entries.values():
            if axis is None:
                values.append(covariances[:, cells[i, j]] / (covariances[:, cells[i, i]] if correlation else 1))
            else:
                parameter = term.component_of(i).parameters[axis]
                values.append(parameter.reported(covariances[:, model.matrix_slices[parameter].start]))
    return np.reshape(values, (len(values), len(covariances))).T
