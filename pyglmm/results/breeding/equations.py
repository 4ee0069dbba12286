"""The distribution of a term's effects given the (co)variances, from the mixed model equations C θ = b."""

import math

import numpy as np
from scipy import sparse

from pyglmm.compiled.random import Random
from pyglmm.errors import PyglmmError
from pyglmm.latent.factorisation import factorise
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.limits import check_memory
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.equations import Analysis, Share
from pyglmm.linalg.sparse import indicators, row_kronecker
from pyglmm.model.model import Term

_LONG_ROW = 16  # unknowns in one effect


class FromEquations:
    """A `Conditional` that factors the equations, and raises a PyglmmError if they are too large for that.

    Each row of `combinations` weighs the term's columns, and gives one sum for each of its levels.
    """

    def __init__(self, layout: Layout, term: Term, combinations: sparse.csr_array, solver: str) -> None:
        self.shape, order = (combinations.shape[0], len(term.levels)), layout.design.shape[1]
        by_level = sparse.kron(combinations, sparse.eye_array(len(term.levels)), format="csr")
        self.targets = sparse.csr_array(by_level @ _effects_from_unknowns(layout, term, order))
        self.variances = _Variances(self.targets)
        gaussian = LatentGaussian(layout, solver, wanted=self.variances.needed())
        if not isinstance(method := gaussian.analysis.method, Builtin):
            raise PyglmmError("The equations fill in too much to be factored.")
        check_memory(16.0 * method.tiling.size, "The factor and its inverse", "Prune the pedigree.")
        self.variances.locate(gaussian.analysis)
        self.here = gaussian.factorisation(new_state(layout, Random.seeded(0)))
        self.derivatives, self.factor_cost = gaussian.derivatives(self.here), gaussian.cost
        self.cost = 100_000 + 30_000 * len(layout.shapes) + 4 * gaussian.cost + self.variances.cost
        self.draw_cost = 20_000 + method.tiling.size + 30 * method.white + self.targets.nnz

    def condition(self, covariances: np.ndarray) -> None:
        self.here.state.covariances[:] = covariances
        factorise(self.here)
        if not math.isfinite(self.here.log_det):
            raise np.linalg.LinAlgError("The equations are singular.")

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        self.derivatives.invert()
        return self._solve(0.0), self.variances(self.derivatives.inverse).reshape(self.shape)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.array([self._solve(rng.standard_normal(len(self.here.mean)))[0] for _ in range(count)])

    def _solve(self, noise: np.ndarray | float) -> np.ndarray:
        effects = self.here.backward(self.here.mean + noise)[: self.targets.shape[1]]
        return (self.targets @ effects).reshape(self.shape)


def _effects_from_unknowns(layout: Layout, term: Term, order: int) -> sparse.csr_array:
    """Make the matrix that takes θ to the term's columns × levels. An effect that is not estimated has an empty row."""
    count = len(term.columns) * len(term.levels)
    matrix = sparse.csr_array((count, order))
    for component in term.components:
        if place := layout.model.effect_slices.get(component):
            effects = indicators(np.arange(place.start, place.stop), order)
            effects = effects if component.loadings is None else component.loadings @ effects
            matrix += indicators(component.effects[: effects.shape[0]], count).T @ effects
    return matrix


class _Variances:
    """The diagonal of T C⁻¹ Tᵀ, from the selected inverse.

    Most rows of T are short, and each needs C⁻¹ at the pairs of its own columns. Under a singular relationship matrix
    many long rows have the same columns, and those are multiplied by one dense block of C⁻¹.
    """

    def __init__(self, targets: sparse.csr_array) -> None:
        lengths, self.order = np.diff(targets.indptr).astype(float), targets.shape[1]
        long = lengths > _LONG_ROW
        long &= (lengths[long] ** 2).sum() > len(np.unique(targets[long].indices)) ** 2
        short = sparse.csr_array(sparse.diags_array(1.0 - long) @ targets)
        self.long, self.block = long, np.unique(targets[long].indices)
        self.dense = targets[long][:, self.block].toarray()
        self.pairs = row_kronecker(short, short)
        self.cost = 3 * self.pairs.nnz + len(self.block) ** 2 * (5 + len(self.dense) / 10)

    def _elements(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """List the rows and columns of C⁻¹ that are read, for the short rows and for the long."""
        block = np.repeat(self.block, len(self.block)), np.tile(self.block, len(self.block))
        return [np.divmod(self.pairs.indices, self.order), block]

    def needed(self) -> list[Share]:
        """Give shares of no weight, which put those elements in the pattern of C."""
        return [Share(*pair, np.zeros(len(pair[0])), np.zeros(len(pair[0]), np.uint32)) for pair in self._elements()]

    def locate(self, analysis: Analysis) -> None:
        order = analysis.pattern.order
        keys = analysis.pattern.columns.astype(np.int64) * order + analysis.pattern.rows
        wanted = (np.minimum(*pair).astype(np.int64) * order + np.maximum(*pair) for pair in self._elements())
        short, block = (analysis.method.positions[np.searchsorted(keys, key)] for key in wanted)
        self.places, self.block_places = short, block.reshape(len(self.block), len(self.block))
        self.sums = sparse.csr_array(
            (self.pairs.data, np.arange(len(short)), self.pairs.indptr), (len(self.long), len(short))
        )

    def __call__(self, inverse: np.ndarray) -> np.ndarray:
        variances = self.sums @ inverse[self.places]
        variances[self.long] = np.einsum("ij,ij->i", self.dense @ inverse[self.block_places], self.dense)
        return variances
