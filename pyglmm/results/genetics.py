"""Quantities that geneticists report, on the latent scale."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.model.markers import MarkerTerm
from pyglmm.model.model import Model, Term, slices
from pyglmm.results.posterior import AnyTerm, Posterior, is_additive


def column_labels(model: Model, term: Term) -> list[str]:
    """A term's columns, by the trait's own name where they are traits."""
    traits = model.responses.trait.levels
    if len(traits) == 1 and term.columns == ["(Intercept)"]:
        return list(traits)
    plain = {f"trait{name}": name for name in traits}
    return [plain.get(column, column) for column in term.columns]


def chosen_terms(
    posterior: Posterior, names: str | Sequence[str] | None, broad: bool
) -> list[tuple[AnyTerm, str | None]]:
    """Each with the name that it was asked for by, which under `str` picks one factor."""
    listed = list(dict.fromkeys(names)) if isinstance(names, list | tuple) else [names]
    chosen: list[tuple[AnyTerm, str | None]] = [(posterior.genetic(name), name) for name in listed]
    dominance = [term for term in posterior.model.random if term.relationship and not is_additive(term)]
    if broad and not dominance:
        raise PyglmmError("No term has dominance relationships. To add up other terms, list them: ['animal', 'line'].")
    return chosen + [(term, None) for term in dominance * broad if term not in dict(chosen)]


def terms_of_individuals(posterior: Posterior, name: str | None) -> list[tuple[AnyTerm, str | None]]:
    """The random terms that never differ between the records of one level of the named or the finest term."""
    model = posterior.model
    levels: dict[AnyTerm, np.ndarray] = {term: term.individual for term in model.markers}
    for term in (term for term in model.random if not term.known and not term.members):
        entries, weights = term.design.tocoo(), np.random.default_rng(0).random(len(term.levels))
        keys = pd.DataFrame({"record": entries.row, "level": entries.col % len(term.levels)}).drop_duplicates()
        key = np.bincount(keys["record"], weights[keys["level"]], len(model.offset))
        levels[term] = np.where(key > 0, pd.factorize(key)[0], -1)
    if name is None and any(term.relationship for term in model.random) + len(model.markers) == 0 and len(levels) == 1:
        name = next(iter(levels)).label
    if (chosen := posterior.genetic(name)) not in levels:
        raise PyglmmError(f"{chosen.label} does not tell individuals apart. Name the random term that does.")
    individual = pd.Series(levels[chosen]).where(levels[chosen] >= 0)
    return [
        (term, None)
        for term, own in levels.items()
        if (pd.Series(own).where(own >= 0).groupby(individual).nunique() <= 1).all() and len(set(own)) > 1
    ]


def variances(posterior: Posterior, term: AnyTerm, member: str | None = None, whole: bool = True) -> np.ndarray:
    """Draws × traits: what a term adds to the variance of a trait's records, on average over them.

    Unless `whole`, it is under `str` that of one `member`, by default the first.
    """
    model, layout, trait = posterior.model, posterior.layout, posterior.model.responses.trait
    if isinstance(term, MarkerTerm):
        return posterior.stored(layout.markers[term].parameters)[:, :1] * (np.arange(len(trait.levels)) == term.trait)
    chosen = np.ones(len(term.columns), bool)
    if term.members and not whole:
        chosen = np.arange(len(chosen)) % len(term.members) == (
            term.members.index(member) if member in term.members else 0
        )
    weights = np.zeros((len(trait.levels), model.zero_cell + 1))
    cells, columns = model.cells(term), term.design.tocsc()
    columns = [columns[:, at] for at in slices([len(term.levels)] * len(term.columns))]
    touched = sparse.vstack([sparse.csr_array(abs(column).sum(axis=1)[None]) for column in columns])
    for i, j in np.argwhere(
        ((touched @ touched.T).toarray() != 0) & chosen & chosen[:, None] & (cells < model.zero_cell)
    ):
        products = columns[i].multiply(columns[j]).sum(axis=1)
        weights[:, cells[i, j]] += np.bincount(trait.codes, products) / np.bincount(trait.codes)
    return posterior.stored(layout.covariances) @ weights.T * (term.relationship.variance if term.relationship else 1)


def variance_shares(
    posterior: Posterior, chosen: list[tuple[AnyTerm, str | None]], averaged_over: Mapping[str, float]
) -> np.ndarray:
    """Draws × traits. Known sampling errors are not part of a trait's variance; an ordinal trait's unit normal is."""
    model, responses = posterior.model, posterior.model.responses
    if not isinstance(averaged_over, Mapping) or not all(isinstance(n, Real) and n > 0 for n in averaged_over.values()):
        raise PyglmmError("averaged_over gives a positive number for each term: {'line:site': 3, 'units': 9}.")
    counts = {posterior.term(name): n for name, n in averaged_over.items() if model.residual or name != "units"}
    each = {term: variances(posterior, term) for term in (*model.markers, *(t for t in model.terms if not t.known))}
    rest = np.zeros((len(posterior.stored(slice(1))), len(responses.trait.levels)))
    for response in responses.each:
        traits = responses.trait.codes[response.records[:, 0]]
        rest[:, traits] = response.family.link_variance
        if response.family.direct:
            rest[:, traits[0]] = _mean_exponential(posterior, response.records[1]) * np.exp(
                sum(each.values())[:, traits[1]] / 2
            )
    total = rest / (counts.get(model.residual[0], 1) if model.residual else averaged_over.get("units", 1))
    total += sum(values / counts.get(term, 1) for term, values in each.items())
    with np.errstate(invalid="ignore"):
        return sum(variances(posterior, term, name, whole=False) / counts.get(term, 1) for term, name in chosen) / total


def _mean_exponential(posterior: Posterior, records: np.ndarray) -> np.ndarray:
    """Of the fixed part of these records' predictor, at each draw."""
    model, layout = posterior.model, posterior.layout
    design, offset = model.fixed.design[records], model.offset[records]
    return np.array(
        [np.exp(offset + design @ beta).mean() for beta in layout.fixed_effects(posterior.stored(layout.effects))]
    )


def breeding_values(posterior: Posterior, term: Term) -> pd.DataFrame:
    """An independent effect that no record has is not estimated, and is NaN."""
    model, layout, count = posterior.model, posterior.layout, len(term.levels)
    if not any(component.located for component in term.components):
        raise PyglmmError(f"{term.label} is a residual term. Name a random one.")
    places, stored = model.reported(term)
    mean, sd = (values[layout.effects.start + stored] for values in (posterior.means, posterior.deviations))
    prior = posterior.means[layout.covariances][np.diag(model.cells(term))[places // count]]
    prior *= term.relationship.diagonal()[places % count] if term.relationship else 1
    labels, names = column_labels(model, term)[: places.max() // count + 1], ["mean", "sd", "reliability"]
    table = np.full((len(labels) * count, len(names)), np.nan)
    table[places] = np.column_stack([mean, sd, (1 - sd**2 / np.where(prior > 0, prior, np.nan)).clip(0)])
    values = np.hstack(list(table.reshape(-1, count, len(names))))
    columns = pd.MultiIndex.from_product([labels, names]) if len(labels) > 1 else names
    return pd.DataFrame(values, pd.Index(term.levels, name="id"), columns)
