"""Quantities that geneticists report, from a model's terms."""

import numpy as np
import pandas as pd

from pyglmm.model.model import Model, Term


def column_labels(model: Model, term: Term) -> list[str]:
    """A term's columns, by the trait's own name where they are traits."""
    traits = model.responses.trait.levels
    if len(traits) == 1 and term.columns == ["(Intercept)"]:
        return list(traits)
    plain = {f"trait{name}": name for name in traits}
    return [plain.get(column, column) for column in term.columns]


def variance_weights(model: Model, term: Term) -> np.ndarray:
    """Traits × cells: what each (co)variance adds to the variance of a trait's records, on average over them."""
    trait = model.responses.trait
    weights = np.zeros((len(trait.levels), model.zero_cell + 1))
    for component in term.components:
        first, count = model.matrix_slices[component].start, component.levels
        rows = [component.design[:, j * count : (j + 1) * count] for j in range(component.size)]
        for i, j in np.ndindex(component.size, component.size):
            products = rows[i].multiply(rows[j]).sum(axis=1)
            weights[:, first + i * component.size + j] = np.bincount(trait.codes, products) / np.bincount(trait.codes)
    return weights * (term.relationship.variance if term.relationship else 1)


def variance_shares(model: Model, term: Term, covariances: np.ndarray) -> np.ndarray:
    """Draws × traits. Known sampling errors are not part of a trait's variance."""
    whole = sum(variance_weights(model, other) for other in model.terms if not other.known)
    return covariances @ variance_weights(model, term).T / (covariances @ np.transpose(whole))


def effect_table(model: Model, term: Term, mean: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """An independent effect that no record has is not estimated, and is NaN."""
    table = np.full((len(term.columns) * len(term.levels), 2), np.nan)
    for component in term.components:
        own = model.effect_slices[component]
        table[component.effects] = np.column_stack([mean[own], sd[own]])
    values = np.hstack(list(table.reshape(len(term.columns), -1, 2)))
    columns = pd.MultiIndex.from_product([column_labels(model, term), ["mean", "sd"]])
    return pd.DataFrame(values, pd.Index(term.levels, name="id"), columns if len(term.columns) > 1 else ["mean", "sd"])
