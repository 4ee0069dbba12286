"""Heritability, repeatability and phylogenetic signal. Each is the share of some terms in a trait's variance."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, one_of, warn
from pyglmm.model.families.parameters import Role
from pyglmm.model.model import Term
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.results.genetics import observed
from pyglmm.results.genetics.populations import At, Names, Population, across
from pyglmm.results.genetics.variances import (
    VariancePart,
    family_variances,
    random_part,
    random_parts,
    share_of,
    sources,
    variances,
)
from pyglmm.results.posterior import Posterior, is_additive

SCALES = ("latent", "observed")


def heritability(
    posterior: Posterior,
    names: Names,
    scale: str,
    broad: bool,
    averaged_over: Mapping[str, float] | None,
    by: Names,
    at: At,
) -> pd.DataFrame:
    parts = chosen_parts(posterior, names, broad)
    return across(posterior, by, at, partial(_shares, posterior, parts, scale, averaged_over=averaged_over))


def repeatability(posterior: Posterior, name: str | None, scale: str, by: Names, at: At) -> pd.DataFrame:
    parts = _parts_of_individuals(posterior, name)
    return across(posterior, by, at, partial(_shares, posterior, parts, scale, heritable=False))


def phylogenetic_signal(posterior: Posterior, scale: str) -> pd.DataFrame:
    trees = [term for term in posterior.model.random if term.relationship and term.relationship.kind == "tree"]
    if not trees:
        raise PyglmmError("No term has a tree. For a matrix of your own, use heritability(term).")
    return across(posterior, None, None, partial(_shares, posterior, [VariancePart(term) for term in trees], scale))


def chosen_parts(posterior: Posterior, names: Names, broad: bool = False) -> list[VariancePart]:
    """Find the terms whose variance is wanted. Under `str`, a name picks one factor, by default the first."""
    chosen = []
    for name in [names] if names is None or isinstance(names, str) else list(names):
        term = posterior.genetic(name)
        if isinstance(term, Term) and term.written and term.members:
            first = term.written.find_member(name) or 0
            chosen.append(VariancePart(term, tuple(range(first, len(term.columns), len(term.written.members())))))
        else:
            chosen.append(random_part(posterior.model, term))
    dominance = [term for term in posterior.model.random if term.relationship and not is_additive(term)]
    if broad and not dominance:
        raise PyglmmError("No term has dominance relationships. Fit dominance(animal), or list the terms to add up.")
    return list(dict.fromkeys([*chosen, *map(VariancePart, dominance * broad)]))


def _parts_of_individuals(posterior: Posterior, name: str | None) -> list[VariancePart]:
    """Find the random terms that never differ between the records of one level of the named term."""
    model = posterior.model
    levels = {part: _levels(part) for part in random_parts(model)}
    chosen = next(iter(levels)) if name is None and len(levels) == 1 else random_part(model, posterior.genetic(name))
    if chosen not in levels:
        raise PyglmmError(f"{chosen.term.label} does not tell individuals apart. Name the random term that does.")
    individual = pd.Series(levels[chosen]).where(levels[chosen] >= 0)
    return [
        part
        for part, codes in levels.items()
        if (pd.Series(codes).where(codes >= 0).groupby(individual).nunique() <= 1).all() and len(set(codes)) > 1
    ]


def _levels(part: VariancePart) -> np.ndarray:
    """Number the records so that those with the same levels of a term have one number. Those with none have -1."""
    term = part.term
    if isinstance(term, MarkerTerm):
        return term.individual
    entries, weights = term.design.tocoo(), np.random.default_rng(0).random(len(term.levels))
    column, level = np.divmod(entries.col, len(term.levels))
    keys = pd.DataFrame({"record": entries.row, "level": level})[np.isin(column, part.columns or column)]
    keys = keys.drop_duplicates()
    key = np.bincount(keys["record"], weights[keys["level"]], entries.shape[0])
    return np.where(key > 0, pd.factorize(key)[0], -1)


def _shares(
    posterior: Posterior,
    parts: list[VariancePart],
    scale: str,
    population: Population,
    averaged_over: Mapping[str, float] | None = None,
    heritable: bool = True,
) -> pd.DataFrame:
    one_of(scale, "scale", SCALES)
    if scale == "latent":
        shares = _latent_shares(posterior, parts, population, averaged_over or {})
        _warn_of_no_noise(posterior, population, shares)
        return posterior.frame(shares, pd.Index(posterior.model.responses.trait.levels, name="trait"))
    if averaged_over:
        raise PyglmmError("averaged_over applies to the latent scale. Leave scale out.")
    return observed.shares(posterior, parts, population, heritable)


def _latent_shares(
    posterior: Posterior, parts: list[VariancePart], population: Population, averaged_over: Mapping[str, float]
) -> np.ndarray:
    """Give draws × traits of the parts' share of the latent variance."""
    model = posterior.model
    if not isinstance(averaged_over, Mapping) or not all(isinstance(n, Real) and n > 0 for n in averaged_over.values()):
        raise PyglmmError("averaged_over gives a positive number for each term: {'line:site': 3, 'units': 9}.")
    counts = {posterior.term(name): n for name, n in averaged_over.items() if model.residual or name != "units"}
    records = counts.get(model.residual[0], 1) if model.residual else averaged_over.get("units", 1)
    for part in parts:
        if part.columns and part.term in model.residual:  # under covu, the other rows measure something else
            reached = np.bincount(model.responses.row, _levels(part) >= 0) > 0
            population = replace(population, rows=population.rows & reached)
    whole = [VariancePart(term) for term in sources(model)]
    each = {part: variances(posterior, part, population) / counts.get(part.term, 1) for part in {*whole, *parts}}
    total = family_variances(posterior, population) / records + sum(each[part] for part in whole)
    return share_of(sum(each[part] for part in parts), total)


def _warn_of_no_noise(posterior: Posterior, population: Population, shares: np.ndarray) -> None:
    model, trait = posterior.model, posterior.model.responses.trait
    needs_noise = np.bincount(trait.codes, model.residual_free & (model.responses.role != Role.SPREAD)) > 0
    noiseless = needs_noise & ~family_variances(posterior, population).any(axis=0) & (shares > 0).any(axis=0)
    if noiseless.any():
        whole = np.isclose(shares[:, noiseless], 1).all()
        warn(
            f"The latent variable of {listing(np.array(trait.levels)[noiseless])} has no residual, so this share of "
            f"its variance is {'1 in every draw' if whole else 'among the random terms alone'}. "
            'Use scale="observed", which counts the noise of the response.'
        )
