"""The variance that selection can use when animals' genes affect others too (Bijma, Muir and van Arendonk 2007)."""

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing
from pyglmm.model.checks.support import require
from pyglmm.model.model import Term
from pyglmm.results.genetics.matrices import term_matrices
from pyglmm.results.genetics.populations import Names, Population, across, labelled
from pyglmm.results.genetics.variances import family_variances, summed_variances
from pyglmm.results.posterior import Posterior
from pyglmm.support import features

_MEASURES = ("variance", "T2")


def total_heritability(posterior: Posterior, name: str | None, by: Names) -> pd.DataFrame:
    model, term = posterior.model, _linked_term(posterior, name)
    require(model, features.TOTAL_HERITABILITY)
    traits, matrices = model.responses.trait.levels, term_matrices(posterior, term)
    keys = labelled([(trait, measure) for trait in traits for measure in _MEASURES], ["trait", "measure"])

    def within(population: Population) -> pd.DataFrame:
        weights = np.array([_mean_weights(term, population.records(trait)) for trait in range(len(traits))])
        total = np.einsum("ti,dij,tj->dt", weights, matrices, weights)
        total *= term.relationship.spread if term.relationship else 1
        phenotypic = family_variances(posterior, population) + summed_variances(posterior, population)
        draws = np.stack([total, total / phenotypic], axis=2).reshape(len(total), -1)
        return posterior.frame(draws, keys if len(traits) > 1 else keys.get_level_values(1))

    return across(posterior, by, None, within)


def _linked_term(posterior: Posterior, name: str | None) -> Term:
    linked = [term for term in posterior.model.random if term.members]
    term = linked[0] if name is None and len(linked) == 1 else posterior.genetic(name) if linked else None
    if not isinstance(term, Term) or not term.members:
        labels = listing(other.label for other in linked)
        found = f"Choose from {labels}" if linked else "Fit one, or use heritability()"
        raise PyglmmError(f"total_heritability needs a term such as str(animal + mm(mate1 + mate2)). {found}.")
    return term


def _mean_weights(term: Term, records: np.ndarray) -> np.ndarray:
    """Give how far these records' mean moves if one column's effects all rise by 1. For social effects it is n - 1."""
    return term.design[records].sum(axis=0).reshape(len(term.columns), -1).sum(axis=1) / (len(records) or np.nan)
