"""Quantities that geneticists report, from a model's terms."""

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.model.model import Model, Term, slices


def column_labels(model: Model, term: Term) -> list[str]:
    """A term's columns, by the trait's own name where they are traits."""
    traits = model.responses.trait.levels
    if len(traits) == 1 and term.columns == ["(Intercept)"]:
        return list(traits)
    plain = {f"trait{name}": name for name in traits}
    return [plain.get(column, column) for column in term.columns]


def variance_weights(model: Model, term: Term, own: slice = slice(None)) -> np.ndarray:
    """Traits × cells: what each (co)variance adds to the variance of a trait's records, on average over them.

    `own` chooses some of the term's columns.
    """
    trait = model.responses.trait
    weights = np.zeros((len(trait.levels), model.zero_cell + 1))
    cells, columns = model.cells(term), term.design.tocsc()
    columns = [columns[:, at] for at in slices([len(term.levels)] * len(term.columns))]
    touched = sparse.vstack([sparse.csr_array(abs(column).sum(axis=1)[None]) for column in columns])
    chosen = np.isin(np.arange(len(columns)), np.arange(len(columns))[own])
    for i, j in np.argwhere(((touched @ touched.T).toarray() != 0) & chosen & chosen[:, None]):
        products = columns[i].multiply(columns[j]).sum(axis=1)
        weights[:, cells[i, j]] += np.bincount(trait.codes, products) / np.bincount(trait.codes)
    return weights * (term.relationship.variance if term.relationship else 1)


def variance_shares(model: Model, term: Term, member: str | None, covariances: np.ndarray) -> np.ndarray:
    """Draws × traits. Under `str` the share is that of one `member`, by default the first.

    Known sampling errors are not part of a trait's variance, and the unit normal of an ordinal trait is.
    """
    responses, own = model.responses, slice(None)
    if term.members:
        own = slice(term.members.index(member) if member in term.members else 0, None, len(term.members))
    link = np.zeros(len(responses.trait.levels))
    link[responses.trait.codes] = responses.spread([response.family.link_variance for response in responses.each])
    whole = sum(variance_weights(model, other) for other in model.terms if not other.known)
    return covariances @ variance_weights(model, term, own).T / (covariances @ np.transpose(whole) + link)


def effect_table(model: Model, term: Term, mean: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """An independent effect that no record has is not estimated, and is NaN."""
    (places, stored), count = model.reported(term), len(term.levels)
    labels = column_labels(model, term)[: places.max() // count + 1]
    table = np.full((len(labels) * count, 2), np.nan)
    table[places] = np.column_stack([mean[stored], sd[stored]])
    values, columns = np.hstack(list(table.reshape(-1, count, 2))), pd.MultiIndex.from_product([labels, ["mean", "sd"]])
    return pd.DataFrame(values, pd.Index(term.levels, name="id"), columns if len(labels) > 1 else ["mean", "sd"])
