"""What follows from marker effects."""

from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, whole_number
from pyglmm.io.genotypes import as_genotypes
from pyglmm.io.genotypes.matching import recentred
from pyglmm.model.markers import MarkerTerm
from pyglmm.results.posterior import Posterior


def marker_effects(posterior: Posterior, term: MarkerTerm) -> pd.DataFrame:
    places, means = posterior.layout.markers[term], posterior.means
    table = {
        "mean": means[places.effects],
        "sd": posterior.deviations[places.effects],
        "inclusion": means[places.included],
    }
    return pd.DataFrame(table, term.genotypes.markers.index)


def genomic_values(posterior: Posterior, term: MarkerTerm, genotypes: Any) -> pd.DataFrame:
    """Reliability is against the variance that an id's value would have if the effects were drawn afresh."""
    places, means = posterior.layout.markers[term], posterior.means
    effects, variance = (
        means[places.effects],
        np.mean(means[places.effects] ** 2 + posterior.deviations[places.effects] ** 2),
    )
    if genotypes is None:
        fitted = term.genotypes
        ids, mean, sd = fitted.ids, means[places.values], posterior.deviations[places.values]
        squares = sum((fitted.centred(own) ** 2).sum(axis=0) for own in fitted.chunks())
    else:
        new, draws = as_genotypes(genotypes, report=False), np.vstack([effects, _effect_samples(posterior, term)])
        values, squares = np.zeros((len(draws), len(new.ids))), np.zeros(len(new.ids))
        for own, centred in recentred(new, term.genotypes):
            values += draws[:, own] @ centred
            squares += (centred**2).sum(axis=0)
        ids, mean, sd = new.ids, values[0], values[1:].std(axis=0)
    reliability = 1 - sd**2 / np.maximum(variance * squares, 1e-300)
    return pd.DataFrame({"mean": mean, "sd": sd, "reliability": reliability.clip(0)}, ids)


def values_for(term: MarkerTerm, genotypes: Any, effects: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """Give the ids of new genotypes, and their genomic values for each row of marker effects."""
    new = as_genotypes(genotypes, report=False)
    parts = (effects[:, own] @ centred for own, centred in recentred(new, term.genotypes))
    return new.ids, sum(parts, np.zeros((len(effects), len(new.ids))))


def _effect_samples(posterior: Posterior, term: MarkerTerm) -> np.ndarray:
    return posterior.samples[:, :, posterior.layout.markers[term].effects].reshape(-1, len(term.genotypes.markers))


def window_variances(posterior: Posterior, term: MarkerTerm, markers: int | None, length: float | None) -> pd.DataFrame:
    genotypes, effects = term.genotypes, _effect_samples(posterior, term)
    table = genotypes.markers.reset_index().assign(order=lambda t: pd.factorize(t["chromosome"])[0])
    table = table.sort_values(["order", "position"], kind="stable")
    if length is None:
        window = table.groupby("order").cumcount() // (whole_number(markers, "markers", 1) or 20)
    elif markers is not None:
        raise PyglmmError("A window has a number of markers or a length. Give one of them.")
    elif (unplaced := ~(table["position"] > 0)).any():
        raise PyglmmError(f"The markers {listing(table['marker'][unplaced])} have no position. Use markers= instead.")
    else:
        window = table["position"] // whole_number(length, "length", 1)
    whole = posterior.samples[:, :, posterior.layout.markers[term].values].var(axis=2).ravel()
    rows = []
    for _, own in table.groupby(["order", window], sort=False):
        values = np.zeros((len(effects), len(genotypes.ids)))
        for part in np.array_split(own.index.to_numpy(), 1 + len(own) // 500):
            values += effects[:, part] @ genotypes.centred(part)
        variance, first, last = values.var(axis=1), own.iloc[0], own.iloc[-1]
        share, present = variance / np.where(whole > 0, whole, np.inf), effects[:, own.index].any(axis=1)
        place = first["chromosome"], first["position"], last["position"], first["marker"], last["marker"], len(own)
        rows.append((*place, variance.mean(), share.mean(), (share > 0.01).mean(), present.mean()))
    names = ["chromosome", "start", "end", "first", "last", "markers", "variance", "share", "above_1%", "inclusion"]
    return pd.DataFrame(rows, columns=names).rename_axis("window")
