"""What a selection index needs of a term, whether it has related effects or markers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.io.genotypes import Genotypes, as_genotypes
from pyglmm.model.model import Term
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.results.breeding.averaging import moments_of
from pyglmm.results.breeding.values import effect_labels, mean_covariance, self_relationships
from pyglmm.results.genetics.marker_effects import (
    effect_samples,
    mean_square_effects,
    value_moments,
    values_for,
)
from pyglmm.results.genetics.matrices import column_labels
from pyglmm.results.posterior import AnyTerm, Posterior


@dataclass(frozen=True, eq=False)
class IndexPart:
    """One term's effects, as columns × ids. Their prior covariance matrix is `covariance` times an id's `scale`."""

    term: AnyTerm
    labels: list[str]
    ids: pd.Index
    means: np.ndarray  # NaN for an independent effect that no record has
    variances: np.ndarray
    covariance: np.ndarray
    scale: np.ndarray
    individual: np.ndarray  # false for a genetic group, or for an id that stands for a different node in each tree
    read: Callable[[np.ndarray], np.ndarray]  # takes rows of the chains' values to draws × columns × ids


def part_of(posterior: Posterior, term: AnyTerm, genotypes: Any) -> IndexPart:
    if isinstance(term, Term):
        return _of_effects(posterior, term)
    return _of_markers(posterior, term, None if genotypes is None else as_genotypes(genotypes, report=False))


def _of_effects(posterior: Posterior, term: Term) -> IndexPart:
    labels, ids = effect_labels(posterior.model, term), pd.Index(term.levels)
    moments, located, (places, stored) = moments_of(posterior, term), slice(len(labels)), posterior.model.reported(term)

    def read(rows: np.ndarray) -> np.ndarray:
        effects = np.zeros((len(rows), len(labels) * len(ids)))
        effects[:, places] = rows[:, posterior.layout.effects.start + stored]
        return effects.reshape(len(rows), len(labels), len(ids))

    covariance, scale = mean_covariance(posterior, term)[located, located], self_relationships(term)
    return IndexPart(
        term, labels, ids, moments.means[located], moments.variances[located], covariance, scale, scale > 0, read
    )


def _of_markers(posterior: Posterior, term: MarkerTerm, new: Genotypes | None) -> IndexPart:
    """Describe a term of markers. The prior is that of marker effects drawn afresh, as for their reliabilities."""
    labels, places = column_labels(posterior.model, term), posterior.layout.markers[term]
    ids, means, sds, scale = value_moments(posterior, term, new)

    def read(rows: np.ndarray) -> np.ndarray:
        effects = rows[:, places.effects].reshape(len(rows) * len(labels), -1)
        values = rows[:, places.values] if new is None else values_for(term, new, effects)[1]
        return values.reshape(len(rows), len(labels), -1)

    everyone = np.ones(len(ids), bool)
    return IndexPart(term, labels, ids, means, sds**2, _mean_products(posterior, term), scale, everyone, read)


def _mean_products(posterior: Posterior, term: MarkerTerm) -> np.ndarray:
    """Give the mean products of a marker's effects on the traits.

    The squares are from every iteration, and the correlations are from the stored samples.
    """
    squares, samples = mean_square_effects(posterior, term), effect_samples(posterior, term)
    products = np.einsum("sam,sbm->ab", samples, samples) + 1e-300 * np.eye(len(squares))
    factors = np.sqrt(squares) / np.sqrt(products.diagonal())
    return products * factors * factors[:, None]
