"""Matching the levels and times of new records to those that a term was fitted with."""

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.ids import as_ids, locate
from pyglmm.linalg.sparse import indicators
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.data.timelines import rescaled
from pyglmm.model.model import Term
from pyglmm.model.terms.effects import Effects
from pyglmm.model.terms.structures import Antedependence, Autoregression

STRANGER = "\0"  # begins a made-up level


def new_levels_error(where: str) -> PyglmmError:
    return PyglmmError(f"newdata has levels that the fitted data lacked, in {where}. Remove those rows.")


def check_same_reach(design: sparse.csr_array, term: Term) -> None:
    """Refuse new rows that change the `design` that a term gives to the fitted ones."""
    if not np.allclose(abs(design).sum(axis=1), abs(term.design).sum(axis=1), rtol=1e-9, atol=0):
        raise new_levels_error(term.label)


def designs_by_level(
    laid_out: list[tuple[Effects, np.ndarray]], columns: int, records: slice, term: Term, all_new: bool = False
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Make the designs of some records for the term's fitted levels and for new ones, each with so many `columns`.

    `laid_out` has some effects, each with the places of its columns among those.
    """
    found = []
    for effects, places in laid_out:
        entries = effects.design[records].tocoo()
        j, level = np.divmod(entries.col, len(effects.levels))
        found.append((entries.data, entries.row, places[j], np.array(effects.levels, object)[level]))
    data, record, column, labels = map(np.concatenate, zip(*found, strict=True))
    every = pd.unique(np.concatenate([np.array(effects.levels, object) for effects, _ in laid_out]))
    used, level = np.unique(pd.Index(every, dtype=object).get_indexer(labels), return_inverse=True)
    place = np.full(len(used), -1) if all_new else _find(every[used], term)
    number = np.where(place < 0, np.cumsum(place < 0) - 1, -1)
    gather = sparse.csr_array((data, (record, np.arange(len(data)))), (entries.shape[0], len(data)))
    fitted, new = (
        gather @ indicators(np.where(at[level] < 0, -1, column * size + at[level]), columns * size)
        for at, size in ((place, len(term.levels)), (number, int(np.sum(place < 0))))
    )
    return fitted, new


def new_times(effects: Effects, term: Term) -> dict[str, float]:
    """Find the columns of `ar1` that the fit lacks, with their times on the fit's scale. Other terms have none."""
    structure, prior = effects.structure, term.components[0].prior
    new = [name for name in effects.inner.names if name not in term.columns]
    if new and isinstance(structure, Antedependence):
        raise PyglmmError(
            f"{term.label} has parameters only for the fitted times, and newdata has {listing(new)}. Remove those "
            "rows, or fit ar1(), which extends to any time."
        )
    if not new or not isinstance(structure, Autoregression) or not isinstance(prior, Autoregressive):
        return {}
    fitted, others = (np.array([structure.time.get(name, np.nan) for name in names]) for names in (term.columns, new))
    times = rescaled(fitted, prior.times, others)
    if times is None or not np.isfinite(times).all():
        raise PyglmmError(
            f"In {term.label}, {listing(new)} cannot be placed among the fitted times. Remove those rows."
        )
    return dict(zip(new, times.round(9).tolist(), strict=True))


def _find(labels: np.ndarray, term: Term) -> np.ndarray:
    """Find the place of each label among the term's levels, or -1 for a new one."""
    if term.relationship is None:
        return pd.Index(term.levels, dtype=object).get_indexer(labels)
    place = locate(as_ids(labels), term.relationship.ids)
    if strangers := [name for name in labels[place < 0] if not name.startswith(STRANGER)]:
        warn(f"{listing(strangers)} are not in the relationship of {term.label}, and were taken as unrelated to all.")
    return place
