"""The covariance matrices of terms and of whole traits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyglmm.model.checks.support import require
from pyglmm.model.model import Model
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.results.genetics.marker_effects import genomic_matrices
from pyglmm.results.genetics.populations import At, Names, Population, across, labelled
from pyglmm.results.genetics.variances import (
    VariancePart,
    covariance_matrices,
    family_variances,
    sources,
)
from pyglmm.results.posterior import AnyTerm, Posterior
from pyglmm.support import features


def column_labels(model: Model, term: AnyTerm) -> list[str]:
    """Label a term's columns, by the trait's own name where they are traits."""
    traits = model.responses.trait.levels
    if isinstance(term, MarkerTerm):
        return [traits[trait] for trait in term.traits]
    if len(traits) == 1 and term.columns == ["(Intercept)"]:
        return list(traits)
    plain = {f"trait{name}": name for name in traits}
    return [plain.get(column, column) for column in term.columns]


def covariance(posterior: Posterior, term: AnyTerm) -> pd.DataFrame:
    """Give the draws of a term's covariance matrix, with a pair of labels for each column."""
    return _by_pair(posterior, column_labels(posterior.model, term), term_matrices(posterior, term))


def correlation(posterior: Posterior, term: AnyTerm) -> pd.DataFrame:
    return _by_pair(posterior, column_labels(posterior.model, term), correlations(term_matrices(posterior, term)))


def phenotypic(posterior: Posterior, by: Names, at: At, scaled: bool) -> pd.DataFrame:
    """Give the draws of the sum of all the terms' covariances between traits, or if `scaled` of their correlations."""
    model = posterior.model
    require(model, features.PHENOTYPIC)
    traits, parts = model.responses.trait.levels, [VariancePart(term) for term in sources(model)]

    def within(population: Population) -> pd.DataFrame:
        matrices = covariance_matrices(posterior, parts, population)
        diagonal = np.arange(len(traits))
        matrices[:, diagonal, diagonal] += family_variances(posterior, population)
        return _by_pair(posterior, traits, correlations(matrices) if scaled else matrices)

    return across(posterior, by, at, within, keep_labels=True)


def mean_matrix(draws: pd.DataFrame) -> pd.DataFrame:
    """Lay the means of a matrix's draws out as a square. If there is one for each group, they are stacked."""
    labels, means = draws.columns.unique(0), draws.mean().to_numpy()
    square = means.reshape(len(labels), len(labels), -1).transpose(2, 0, 1)
    groups = [key[2:] for key in draws.columns[: len(square)]]
    index = labelled([(*group, label) for group in groups for label in labels], [*draws.columns.names[2:], None])
    return pd.DataFrame(square.reshape(-1, len(labels)), index, labels)


def term_matrices(posterior: Posterior, term: AnyTerm) -> np.ndarray:
    """Give draws × columns × columns of a term's covariance matrix. That of markers is of their genomic values."""
    if isinstance(term, MarkerTerm):
        return genomic_matrices(posterior, term)
    return posterior.covariances[:, posterior.model.cells(term)]


def correlations(matrices: np.ndarray) -> np.ndarray:
    """Scale each of some covariance matrices. A row with no variance gives NaN."""
    sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    with np.errstate(invalid="ignore"):
        return matrices / sd[:, :, None] / sd[:, None, :]


def _by_pair(posterior: Posterior, labels: Sequence[str], matrices: np.ndarray) -> pd.DataFrame:
    return posterior.frame(matrices.reshape(len(matrices), -1), pd.MultiIndex.from_product([labels, labels]))
