"""Rows of a chain's values under MCMCglmm's column names."""

import numpy as np

from pyglmm.model.model import Model
from pyglmm.results.posterior import Posterior


def solution_table(posterior: Posterior) -> tuple[np.ndarray, list[str]]:
    model, layout = posterior.model, posterior.layout
    effects = posterior.stored(layout.reported)
    names, values = list(model.fixed.names), [layout.fixed_effects(effects)]
    if posterior.job.settings.pr:
        for term in model.terms:
            names += model.effect_names(term)
            values.append(effects[:, model.reported(term)[1]])
        for markers, places in layout.markers.items():
            names += [f"{markers.label}.{name}" for name in markers.genotypes.markers.index]
            values.append(posterior.stored(places.effects))
    return np.hstack(values), names


def covariance_table(model: Model, covariances: np.ndarray) -> tuple[np.ndarray, list[str]]:
    names, values = [], []
    for term in model.terms:
        cells = model.cells(term)
        for name, (i, j, correlation) in term.entries.items():
            names.append(name)
            values.append(covariances[:, cells[i, j]] / (covariances[:, cells[i, i]] if correlation else 1))
    return np.reshape(values, (len(names), len(covariances))).T, names
