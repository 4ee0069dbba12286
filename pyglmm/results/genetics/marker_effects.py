"""Tables of marker effects, and of the genomic values and variances that follow from them."""

from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, whole_number
from pyglmm.io.genotypes import Genotypes, as_genotypes
from pyglmm.io.genotypes.matching import recentred
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.progress import stage
from pyglmm.results.posterior import Posterior


def marker_effects(posterior: Posterior, term: MarkerTerm) -> pd.DataFrame:
    return _side_by_side(term, effects_by_trait(posterior, term))


def effects_by_trait(posterior: Posterior, term: MarkerTerm) -> list[pd.DataFrame]:
    places, markers = posterior.layout.markers[term], term.genotypes.markers.index
    in_class = posterior.means[places.included].reshape(-1, len(markers))
    shared = {"inclusion": in_class.sum(axis=0).clip(max=1)}
    shared |= {f"class.{name}": chances for name, chances in zip(term.class_names, in_class, strict=False)}
    moments = zip(*_moments(posterior, term, places.effects), strict=True)
    return [pd.DataFrame({"mean": mean, "sd": sd} | shared, markers) for mean, sd in moments]


def genomic_values(posterior: Posterior, term: MarkerTerm, genotypes: Any) -> pd.DataFrame:
    """Give the mean, sd and reliability of each id's genomic value.

    The reliability is against the variance that the value would have if the effects were drawn afresh.
    """
    ids, means, sds, squares = value_moments(posterior, term, genotypes)
    afresh = np.outer(mean_square_effects(posterior, term), squares)
    tables = np.stack([means, sds, (1 - sds**2 / np.maximum(afresh, 1e-300)).clip(0)], axis=2)
    return _side_by_side(term, [pd.DataFrame(table, ids, ["mean", "sd", "reliability"]) for table in tables])


def value_moments(
    posterior: Posterior, term: MarkerTerm, genotypes: Any
) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """Give the ids, traits × ids of their values' means and sds, and each id's sum of squared centred genotypes."""
    places, fitted = posterior.layout.markers[term], term.genotypes
    if genotypes is None:
        squares = np.sum([(fitted.centred(chunk) ** 2).sum(axis=0) for chunk in fitted.chunks()], axis=0)
        return fitted.ids, *_moments(posterior, term, places.values), squares
    new, effects = as_genotypes(genotypes, report=False), _moments(posterior, term, places.effects)[0]
    draws = np.vstack([effects[None], effect_samples(posterior, term)])
    values, squares = np.zeros((len(draws), len(effects), len(new.ids))), np.zeros(len(new.ids))
    for chunk, centred in recentred(new, fitted):
        values += np.tensordot(draws[:, :, chunk], centred, 1)
        squares += (centred**2).sum(axis=0)
    return new.ids, values[0], values[1:].std(axis=0), squares


def mean_square_effects(posterior: Posterior, term: MarkerTerm) -> np.ndarray:
    """Give each trait's mean square of a marker's effect, over every iteration."""
    means, sds = _moments(posterior, term, posterior.layout.markers[term].effects)
    return np.mean(means**2 + sds**2, axis=1)


def values_for(term: MarkerTerm, genotypes: Any, effects: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """Give the ids of new genotypes, and their genomic values for each row of marker effects."""
    new = as_genotypes(genotypes, report=False)
    parts = (effects[:, chunk] @ centred for chunk, centred in recentred(new, term.genotypes))
    return new.ids, sum(parts, np.zeros((len(effects), len(new.ids))))


def value_samples(posterior: Posterior, term: MarkerTerm, genotypes: Any) -> tuple[pd.Index, np.ndarray]:
    """Give the ids, and samples × (traits × ids) of their values. New genotypes add ids, or replace fitted ones."""
    ids, size = term.genotypes.ids, len(term.traits)
    values = posterior.samples[:, :, posterior.layout.markers[term].values].reshape(-1, len(ids))
    if genotypes is not None:
        new, more = values_for(term, genotypes, effect_samples(posterior, term).reshape(len(values), -1))
        known = ~ids.isin(new)
        ids, values = ids[known].append(new), np.hstack([values[:, known], more])
    return ids, values.reshape(-1, size * len(ids))


def genomic_matrices(posterior: Posterior, term: MarkerTerm) -> np.ndarray:
    """Give draws × traits × traits of the covariances of the genomic values."""
    return posterior.stored(posterior.layout.markers[term].parameters)[:, term.cells]


def _moments(posterior: Posterior, term: MarkerTerm, places: slice) -> tuple[np.ndarray, np.ndarray]:
    """Give the means and standard deviations of a term's effects or values, with a row for each trait."""
    shape = len(term.traits), -1
    return posterior.means[places].reshape(shape), posterior.deviations[places].reshape(shape)


def _side_by_side(term: MarkerTerm, tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, axis=1, keys=term.given.several_traits) if len(tables) > 1 else tables[0]


def effect_samples(posterior: Posterior, term: MarkerTerm) -> np.ndarray:
    """Give samples × traits × markers of the marker effects."""
    effects = posterior.samples[:, :, posterior.layout.markers[term].effects]
    return effects.reshape(-1, len(term.traits), len(term.genotypes.markers))


@stage("Summing over windows")
def window_variances(posterior: Posterior, term: MarkerTerm, markers: int | None, length: float | None) -> pd.DataFrame:
    """Tabulate the genomic variance in windows of so many markers or of this length. Traits' tables are stacked."""
    table = term.genotypes.markers.reset_index().assign(order=lambda t: pd.factorize(t["chromosome"])[0])
    table = table.sort_values(["order", "position"], kind="stable")
    if length is None:
        window = table.groupby("order").cumcount() // (whole_number(markers, "markers", 1) or 20)
    elif markers is not None:
        raise PyglmmError("A window has a number of markers or a length. Give one of them.")
    elif (unplaced := ~(table["position"] > 0)).any():
        raise PyglmmError(f"The markers {listing(table['marker'][unplaced])} have no position. Use markers= instead.")
    else:
        window = table["position"] // whole_number(length, "length", 1)
    windows = [members for _, members in table.groupby(["order", window], sort=False)]
    effects = effect_samples(posterior, term)
    whole = value_samples(posterior, term, None)[1].reshape(*effects.shape[:2], -1).var(axis=2)
    each = [_by_window(term.genotypes, windows, effects[:, t], whole[:, t]) for t in range(len(term.traits))]
    return pd.concat(each, keys=term.given.several_traits, names=["trait"]) if len(each) > 1 else each[0]


def _by_window(
    genotypes: Genotypes, windows: list[pd.DataFrame], effects: np.ndarray, whole: np.ndarray
) -> pd.DataFrame:
    """Make one trait's table from samples of its effects, and of the `whole` variance of its genomic values."""
    rows = []
    for window in windows:
        values = np.zeros((len(effects), len(genotypes.ids)))
        for part in np.array_split(window.index.to_numpy(), 1 + len(window) // 500):
            values += effects[:, part] @ genotypes.centred(part)
        variance, first, last = values.var(axis=1), window.iloc[0], window.iloc[-1]
        share, present = variance / np.where(whole > 0, whole, np.inf), effects[:, window.index].any(axis=1)
        place = first["chromosome"], first["position"], last["position"], first["marker"], last["marker"], len(window)
        rows.append((*place, variance.mean(), share.mean(), (share > 0.01).mean(), present.mean()))
    names = ["chromosome", "start", "end", "first", "last", "markers", "variance", "share", "above_1%", "inclusion"]
    return pd.DataFrame(rows, columns=names).rename_axis("window")
