"""What each term adds to the variances and covariances of the traits, on the latent scale.

The variances are averages over a population's observed records. They are those of the base population, so inbreeding
does not count, but the covariances between relatives' effects within a record do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.linalg.sparse import row_kronecker
from pyglmm.model.families.parameters import Role
from pyglmm.model.model import Model, Term
from pyglmm.model.terms.markers import MarkerTerm
from pyglmm.relatedness import Relationship
from pyglmm.results.genetics.marker_effects import genomic_matrices
from pyglmm.results.genetics.populations import Population
from pyglmm.results.posterior import AnyTerm, Posterior

_MOST_PAIRS = 4000  # of relatives within records, whose relationships are looked up


class VariancePart(NamedTuple):
    """A term, or some of its columns: one factor of `str`, or the random effects that `covu` joined to a residual."""

    term: AnyTerm
    columns: tuple[int, ...] | None = None


def is_sampling_error(model: Model, term: Term) -> bool:
    """Whether a random term holds known sampling variances: `mev`, or its long form, a fixed `idh(se):units`.

    The long form gives each record an effect of its own, of known variance, and multiplies it by a covariate.
    """
    if term.known or term.written is None:
        return term.known
    if term.relationship or term.written.inner.intercept or term.is_estimated:
        return False
    by_covariate = (term.design.data != 1).any() or term.columns[0] in model.specification.data
    return bool(by_covariate and np.bincount(term.design.indices).max() == 1)


def sources(model: Model) -> list[AnyTerm]:
    """List the terms that make up a trait's variance. Known sampling errors do not."""
    return [*model.markers, *(term for term in model.random if not is_sampling_error(model, term)), *model.residual]


def random_parts(model: Model) -> list[VariancePart]:
    """List the sources of variance that are not residual."""
    parts = [random_part(model, term) for term in sources(model)]
    return [part for part in parts if part.columns or part.term not in model.residual]


def random_part(model: Model, term: AnyTerm) -> VariancePart:
    """Take a whole term, unless `covu` has joined it to a residual one."""
    if isinstance(term, Term) and term in model.residual and (places := model.reported(term)[0]).size:
        return VariancePart(term, tuple(np.unique(places // len(term.levels)).tolist()))
    return VariancePart(term)


def variances(posterior: Posterior, part: VariancePart, population: Population) -> np.ndarray:
    """Give draws × traits of a part's variance. It is NaN for a trait that the population has no record of."""
    traits = range(len(posterior.model.responses.trait.levels))
    return _covariances(posterior, part, population, [(trait, trait) for trait in traits])


def summed_variances(posterior: Posterior, population: Population) -> np.ndarray:
    """Give draws × traits of the variance that all the `sources` add up to."""
    each = (variances(posterior, VariancePart(term), population) for term in sources(posterior.model))
    return sum(each, np.zeros((posterior.count, len(posterior.model.responses.trait.levels))))


def share_of(part: np.ndarray | float, total: np.ndarray) -> np.ndarray:
    """Divide variances by their totals. A trait that does not vary, such as a constant log variance, gives 0."""
    return part / np.where(total == 0, np.inf, total)


def covariance_matrices(posterior: Posterior, parts: Sequence[VariancePart], population: Population) -> np.ndarray:
    """Give draws × traits × traits of the covariances that some parts add up to."""
    size = len(posterior.model.responses.trait.levels)
    rows, columns = np.triu_indices(size)
    matrices = np.zeros((posterior.count, size, size))
    for part in parts:
        matrices[:, rows, columns] += _covariances(posterior, part, population, list(zip(rows, columns, strict=True)))
    matrices[:, columns, rows] = matrices[:, rows, columns]
    return matrices


def family_variances(posterior: Posterior, population: Population) -> np.ndarray:
    """Give draws × traits of the latent variance that a family has beside the terms.

    That is an ordinal trait's unit normal, the mean of a hetgaussian trait's residual variance, or the counterpart of a
    residual variance that a dispersion parameter gives.
    """
    responses = posterior.model.responses
    found = np.zeros((posterior.count, len(responses.trait.levels)))
    for j, response in enumerate(responses.each):
        traits = responses.trait.codes[response.records[:, 0]]
        dispersion = posterior.covariances[:, posterior.model.dispersion_cells(j)].T
        found[:, traits[0]] = response.family.latent_noise(response.data, dispersion)
        log_variance = traits[response.roles.index(Role.SPREAD)] if response.heteroscedastic else None
        if log_variance is not None and len(records := population.records(log_variance)):
            fixed = np.array([np.exp(predictor).mean() for predictor in population.fixed_part(posterior, records)])
            found[:, traits[0]] = fixed * np.exp(summed_variances(posterior, population)[:, log_variance] / 2)
    return found


def _covariances(
    posterior: Posterior, part: VariancePart, population: Population, pairs: list[tuple[int, int]]
) -> np.ndarray:
    """Give draws × pairs of traits of the covariances that a part causes."""
    model, term = posterior.model, part.term
    recorded = np.bincount(model.responses.trait.codes, population.observed) > 0
    unrecorded = np.where(recorded[np.array(pairs)].all(axis=1), 0, np.nan)
    if isinstance(term, MarkerTerm):
        rows, columns = (term.places(traits) for traits in np.transpose(pairs))
        return genomic_matrices(posterior, term)[:, rows, columns] * ((rows >= 0) & (columns >= 0)) + unrecorded
    size, cells, both = len(term.columns), model.cells(term), population.design(term)
    chosen = np.isin(np.arange(size), part.columns or np.arange(size))
    weights = np.zeros((len(pairs), model.zero_cell + 1))
    for design, related in ((both.fitted, term.relationship), (both.new, None)):
        for (first, second), out in zip(pairs if design.nnz else (), weights, strict=False):
            if model.responses.long and first != second:
                left, right = population.records(first), population.records(second)
                products = _products_by_level(design[left], design[right], size) * (related.spread if related else 1)
            else:
                left, right = _same_rows(population, first, second)
                products = _products_by_row(design[left], design[right], size, related)
            out += np.bincount(cells.ravel(), (products * np.outer(chosen, chosen)).ravel(), len(out))
    return posterior.covariances @ weights.T + unrecorded


def _same_rows(population: Population, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
    """Pair two traits' records in the rows that have both, or if there are none, in those that have either."""
    if first == second:
        return population.records(first), population.records(first)
    left, right = (np.flatnonzero(population.model.responses.trait.codes == trait) for trait in (first, second))
    has_left, has_right = population.observed[left], population.observed[right]
    rows = has_left & has_right if (has_left & has_right).any() else has_left | has_right
    return left[rows], right[rows]


def _products_by_row(
    left: sparse.csr_array, right: sparse.csr_array, size: int, related: Relationship | None
) -> np.ndarray:
    """Average, over pairs of records, the weight that each element of a term's matrix has in their covariance."""
    products, width = row_kronecker(left, right).tocoo(), left.shape[1]
    (i, j), (first, second) = np.divmod(np.divmod(products.col, width), width // size)
    values = products.data * (first == second) * (related.spreads(first) if related else 1)
    if related and len(apart := np.flatnonzero(first != second)):
        some = apart[products.row[apart] % (1 + len(apart) // _MOST_PAIRS) == 0]  # each costs a solve
        entries = related.entries(first[some], second[some]) - related.common
        values[some] = products.data[some] * entries * len(apart) / max(len(some), 1)
    return np.bincount(i * size + j, values, size**2).reshape(size, size) / max(left.shape[0], 1)


def _products_by_level(left: sparse.csr_array, right: sparse.csr_array, size: int) -> np.ndarray:
    """Average the weight of each element of a term's matrix over the pairs of records that share a level.

    This serves long format, where two traits never share a row.
    """
    sums, counts, levels = [], [], left.shape[1] // size
    for design in (left, right):
        sums.append(design.sum(axis=0).reshape(size, levels))
        counts.append((abs(design) @ sparse.vstack([sparse.eye_array(levels)] * size) > 0).sum(axis=0))
    return sums[0] @ sums[1].T / max(counts[0] @ counts[1], 1)
