"""Quantities that geneticists report, on the latent scale."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.linalg.sparse import row_kronecker
from pyglmm.model.families.base import Kind
from pyglmm.model.markers import MarkerTerm
from pyglmm.model.model import Model, Term
from pyglmm.results.posterior import AnyTerm, Posterior, is_additive

_MOST_PAIRS = 4000  # of relatives within records, whose relationships are looked up


def column_labels(model: Model, term: Term) -> list[str]:
    """Label a term's columns, by the trait's own name where they are traits."""
    traits = model.responses.trait.levels
    if len(traits) == 1 and term.columns == ["(Intercept)"]:
        return list(traits)
    plain = {f"trait{name}": name for name in traits}
    return [plain.get(column, column) for column in term.columns]


def covariance(posterior: Posterior, term: Term) -> pd.DataFrame:
    """Give the draws of a term's covariance matrix, with a pair of labels for each column."""
    return _by_pair(posterior, term, _matrices(posterior, term))


def correlation(posterior: Posterior, term: Term) -> pd.DataFrame:
    matrices = _matrices(posterior, term)
    sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    return _by_pair(posterior, term, matrices / sd[:, :, None] / sd[:, None, :])


def _matrices(posterior: Posterior, term: Term) -> np.ndarray:
    return posterior.stored(posterior.layout.covariances)[:, posterior.model.cells(term)]


def _by_pair(posterior: Posterior, term: Term, matrices: np.ndarray) -> pd.DataFrame:
    labels = column_labels(posterior.model, term)
    return posterior.frame(matrices.reshape(len(matrices), -1), pd.MultiIndex.from_product([labels, labels]))


Part = tuple[AnyTerm, str | None]  # a term, or under `str` one of its factors


def chosen_terms(posterior: Posterior, names: str | Sequence[str] | None, broad: bool) -> list[Part]:
    """Find the terms whose share is wanted. Under `str`, a name picks one factor, by default the first."""
    chosen: list[Part] = []
    for name in [names] if names is None or isinstance(names, str) else list(names):
        members = getattr(term := posterior.genetic(name), "members", ())
        chosen.append((term, name if name in members else next(iter(members), None)))
    dominance = [term for term in posterior.model.random if term.relationship and not is_additive(term)]
    if broad and not dominance:
        raise PyglmmError("No term has dominance relationships. Fit dominance(animal), or list the terms to add up.")
    return list(dict.fromkeys([*chosen, *((term, None) for term in dominance * broad)]))


def terms_of_individuals(posterior: Posterior, name: str | None) -> list[AnyTerm]:
    """Find the random terms that never differ between the records of one level of the named or the finest term."""
    model = posterior.model
    levels: dict[AnyTerm, np.ndarray] = {term: term.individual for term in model.markers}
    for term in (term for term in model.random if not term.known):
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
        term
        for term, own in levels.items()
        if (pd.Series(own).where(own >= 0).groupby(individual).nunique() <= 1).all() and len(set(own)) > 1
    ]


def variances(posterior: Posterior, term: AnyTerm, member: str | None = None) -> np.ndarray:
    """Draws × traits: what a term adds to the variance of a trait's observed records, on average over them.

    It is that of the base population, so inbreeding does not count. Covariances between relatives' effects do.
    """
    model, layout, responses = posterior.model, posterior.layout, posterior.model.responses
    traits = np.arange(len(responses.trait.levels))
    if isinstance(term, MarkerTerm):
        return posterior.stored(layout.markers[term].parameters)[:, :1] * (traits == term.trait)
    chosen = np.array(
        [member is None or term.members[j % len(term.members)] == member for j in range(len(term.columns))]
    )
    design, count = term.design @ sparse.diags_array(1.0 * chosen.repeat(len(term.levels))), len(term.levels)
    weights, cells, related = np.zeros((len(traits), model.zero_cell + 1)), model.cells(term), term.relationship
    for trait, out in zip(traits, weights, strict=True):
        own = design[(responses.trait.codes == trait) & (responses.kind != Kind.MISSING)]
        products = row_kronecker(own, own).tocoo()
        (i, j), (left, right) = np.divmod(np.divmod(products.col, own.shape[1]), count)
        values, apart = (
            products.data * (left == right) * (related.variance if related else 1),
            np.flatnonzero(left != right),
        )
        if related and len(apart):
            some = apart[products.row[apart] % (1 + len(apart) // _MOST_PAIRS) == 0]  # each costs a solve
            values[some] = (
                products.data[some] * related.entries(left[some], right[some]) * len(apart) / max(len(some), 1)
            )
        out += np.bincount(cells[i, j], values, len(out)) / max(own.shape[0], 1)
    return posterior.stored(layout.covariances) @ weights.T


def variance_shares(posterior: Posterior, chosen: list[Part], averaged_over: Mapping[str, float]) -> np.ndarray:
    """Give draws × traits of the chosen terms' share of the latent variance.

    Known sampling errors are not part of a trait's variance, but an ordinal trait's unit normal is.
    """
    model, responses = posterior.model, posterior.model.responses
    if not isinstance(averaged_over, Mapping) or not all(isinstance(n, Real) and n > 0 for n in averaged_over.values()):
        raise PyglmmError("averaged_over gives a positive number for each term: {'line:site': 3, 'units': 9}.")
    counts = {posterior.term(name): n for name, n in averaged_over.items() if model.residual or name != "units"}
    each = {term: variances(posterior, term) for term in posterior.sources}
    rest = np.zeros((len(posterior.stored(slice(1))), len(responses.trait.levels)))
    for response in responses.each:
        traits = responses.trait.codes[response.records[:, 0]]
        rest[:, traits] = response.family.link_variance
        if response.family.heteroscedastic:
            rest[:, traits[0]] = _mean_exponential(
                posterior, response.records[1, response.kind != Kind.MISSING]
            ) * np.exp(sum(own[:, traits[1]] for own in each.values()) / 2)
    total = rest / (counts.get(model.residual[0], 1) if model.residual else averaged_over.get("units", 1))
    total += sum(values / counts.get(term, 1) for term, values in each.items())
    with np.errstate(invalid="ignore"):
        return sum(variances(posterior, term, name) / counts.get(term, 1) for term, name in chosen) / total


def _mean_exponential(posterior: Posterior, records: np.ndarray) -> np.ndarray:
    """Average exp(offset + Xβ) over these records at each draw. It is the fixed part of a residual variance."""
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
