"""The distribution of a term's effects given the (co)variances, from the mixed model equations C θ = b."""

import math

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.latent.field_rows import equation_nodes
from pyglmm.latent.layout import Layout
from pyglmm.limits import check_memory
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.equations import Analysis, Share, prepare
from pyglmm.linalg.selected_inverse import selected_inverse
from pyglmm.linalg.sparse import indicators, row_kronecker
from pyglmm.model.model import Term, slices
from pyglmm.sampling.targets.fields import bind_fields, field_shares

_LONG_ROW = 16  # unknowns in one effect
_BYTES_PER_ENTRY = 120  # of the inverse relationship matrices, while the equations are set up


class FromEquations:
    """Each row of `combinations` weighs the term's columns, and gives one sum for each of its levels.

    Equations that are too large to be factored raise a PyglmmError.
    """

    def __init__(self, layout: Layout, term: Term, combinations: sparse.csr_array, solver: str) -> None:
        entries = sum(c.size * (c.size + 1) / 2 * c.precision_entries for c in layout.model.random_components)
        check_memory(_BYTES_PER_ENTRY * entries, "The equations", "Prune the pedigree.")
        self.layout, self.shape = layout, (combinations.shape[0], len(term.levels))
        by_level = sparse.kron(combinations, sparse.eye_array(len(term.levels)), format="csr")
        nodes = equation_nodes(layout)  # of θ, and then of a field's missing plots
        self.targets = sparse.csr_array(by_level @ _effects_from_unknowns(layout, term, len(nodes)))
        self.variances = _Variances(self.targets)
        self.sources = slices([shape.seen**2 for shape in layout.shapes], layout.model.zero_cell + 1)
        self.random, end = [c for c in layout.model.random_components if not c.field], self.sources[-1].stop
        shares = [*layout.prior_shares(self.random), *field_shares(layout, end), *self.variances.needed()]
        for shape, source in zip(layout.shapes, self.sources, strict=True):
            shares += layout.residual_shares(shape, source.start)
        analysis = Analysis(shares, nodes, solver, math.inf)
        if not isinstance(method := analysis.method, Builtin):
            raise PyglmmError("The equations fill in too much to be factored.")
        check_memory(16.0 * method.tiling.size, "The factor and its inverse", "Prune the pedigree.")
        self.variances.locate(analysis)
        precisions = layout.precisions(end - self.sources[0].start + sum(own.sources for own in layout.fields))
        self.equations, self.covariances = analysis.equations(precisions), np.zeros(layout.model.zero_cell + 1)
        self.solver, self.inverse = self.equations.solver, np.zeros(method.tiling.size)
        self.invert = selected_inverse(method, self.solver.system, self.inverse)
        self.observed = layout.weigh(layout.model.responses.start) - layout.offset
        rhs = self.solver.system.rhs
        self.fields = bind_fields(layout, self.observed, self.covariances, precisions[end:], rhs, np.zeros(2))
        self.transposed, self.white = layout.design.T, np.zeros(method.white)
        self.factor_cost = analysis.cost
        self.cost = 100_000 + 30_000 * len(layout.shapes) + 4 * analysis.cost + self.variances.cost
        self.draw_cost = 20_000 + method.tiling.size + 30 * method.white + self.targets.nnz

    def condition(self, covariances: np.ndarray) -> None:
        layout, precisions, system = self.layout, self.equations.precisions, self.solver.system
        for component in self.random:
            layout.matrix_of(component, precisions)[:] = np.linalg.inv(layout.matrix_of(component, covariances))
        weighted = np.zeros(len(self.observed))
        for (shape, own), source in zip(layout.record_slices.items(), self.sources, strict=True):
            precision = np.linalg.inv(covariances[shape.cells[: shape.seen, : shape.seen]])
            precisions[source] = precision.ravel()
            observed, out = (part[own].reshape(shape.records.shape)[: shape.seen] for part in (self.observed, weighted))
            out[:] = precision @ observed
        self.covariances[:], system.rhs[:] = covariances, 0.0
        system.rhs[: layout.design.shape[1]] = self.transposed @ weighted
        system.rhs[: len(layout.prior_shift)] += layout.prior_shift
        for add_field in self.fields:
            add_field()
        if not math.isfinite(prepare(self.equations)):
            raise np.linalg.LinAlgError("The equations are singular.")
        self.solver.forward()
        self.white = system.white.copy()

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        self.invert()
        return self._solve(self.white), self.variances(self.inverse).reshape(self.shape)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.array([self._solve(self.white + rng.standard_normal(len(self.white)))[0] for _ in range(count)])

    def _solve(self, white: np.ndarray) -> np.ndarray:
        self.solver.system.white[:] = white
        self.solver.backward()
        return (self.targets @ self.solver.system.solution).reshape(self.shape)


def _effects_from_unknowns(layout: Layout, term: Term, order: int) -> sparse.csr_array:
    """Make the matrix that takes θ to the term's columns × levels. An effect that is not estimated has an empty row."""
    count = len(term.columns) * len(term.levels)
    matrix = sparse.csr_array((count, order))
    for component in term.components:
        if own := layout.model.effect_slices.get(component):
            effects = indicators(np.arange(own.start, own.stop), order)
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
        return [Share(*own, np.zeros(len(own[0])), np.zeros(len(own[0]), np.uint32)) for own in self._elements()]

    def locate(self, analysis: Analysis) -> None:
        keys = analysis.pattern.columns.astype(np.int64) * self.order + analysis.pattern.rows
        wanted = (np.minimum(*own).astype(np.int64) * self.order + np.maximum(*own) for own in self._elements())
        short, block = (analysis.method.positions[np.searchsorted(keys, own)] for own in wanted)
        self.places, self.block_places = short, block.reshape(len(self.block), len(self.block))
        self.sums = sparse.csr_array(
            (self.pairs.data, np.arange(len(short)), self.pairs.indptr), (len(self.long), len(short))
        )

    def __call__(self, inverse: np.ndarray) -> np.ndarray:
        variances = self.sums @ inverse[self.places]
        variances[self.long] = np.einsum("ij,ij->i", self.dense @ inverse[self.block_places], self.dense)
        return variances
