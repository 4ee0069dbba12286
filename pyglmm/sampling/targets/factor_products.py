"""Products with a factor F of a relationship matrix A = F Fᵀ, and with Fᵀ, for the non-centred target."""

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, view
from pyglmm.linalg.sparse import indices
from pyglmm.linalg.thin import thin_product
from pyglmm.linalg.triangular import Triangular, solve, solve_transposed
from pyglmm.model.model import Component


class _Lineage(Struct):
    """The inverse of F where each level has two parents at most, as in a pedigree or a tree.

    Step k sets level `pivots[k]`. An absent parent has a weight of 0, so that the loop over the steps has no branches.
    """

    rows: Indices
    pivots: Indices
    reciprocals: Vector
    founders: int  # how many of the first steps have no parent
    first_parents: Indices
    second_parents: Indices
    first_weights: Vector
    second_weights: Vector

    @classmethod
    def of(cls, root: Triangular) -> "_Lineage":
        starts, counts = root.starts[:-1].astype(int), np.diff(root.starts)
        first, second = (np.minimum(starts + (counts > 1) * later, len(root.columns) - 1) for later in (0, 1))
        return cls(
            rows=root.rows,
            pivots=root.pivots,
            reciprocals=root.reciprocals,
            founders=int(np.argmax(counts > 0)),
            first_parents=indices(np.where(counts > 0, root.columns[first], root.pivots[0])),
            second_parents=indices(np.where(counts > 0, root.columns[second], root.pivots[0])),
            first_weights=-root.values[first] * root.reciprocals * (counts > 0),
            second_weights=-root.values[second] * root.reciprocals * (counts > 1),
        )


Factor = _Lineage | Triangular | np.ndarray


def find_factor(component: Component, variant: int) -> Factor:
    """Give F as a dense matrix, or else its sparse inverse."""
    if component.dense and component.relationship is not None:
        return component.relationship.dense_factor
    root = Triangular.of(component.root(variant))
    return _Lineage.of(root) if 0 < np.diff(root.starts).max() <= 2 else root


class FactorProduct(Struct):
    """The arguments of a product with F, for each row. The transposed product goes the other way, and may overwrite."""

    source: Matrix
    out: Matrix
    by_source: Matrix
    by_out: Matrix


class _LineageFactor(Struct):
    product: FactorProduct
    lineage: _Lineage


class _SparseFactor(Struct):
    product: FactorProduct
    root: Triangular


class _DenseFactor(Struct):
    product: FactorProduct
    factor: Matrix


def correlating_calls(product: FactorProduct, factor: Factor | None) -> list[Call]:
    """Bind the products with F and with Fᵀ. There are none if the levels are independent."""
    if isinstance(factor, _Lineage):
        lineage = _LineageFactor(product=product, lineage=factor)
        return [Call.of(_inherit, lineage), Call.of(_inherit_transposed, lineage)]
    if isinstance(factor, Triangular):
        sparse_factor = _SparseFactor(product=product, root=factor)
        return [Call.of(_pass_down, sparse_factor), Call.of(_pass_up, sparse_factor)]
    if factor is None:
        return []
    dense = _DenseFactor(product=product, factor=factor)
    return [Call.of(_multiply_dense, dense), Call.of(_multiply_dense_transposed, dense)]


@kernel
def _inherit(call: _LineageFactor) -> None:
    lineage = call.lineage
    rows, pivots, reciprocals, founders = lineage.rows, lineage.pivots, lineage.reciprocals, lineage.founders
    first, second = lineage.first_parents, lineage.second_parents
    first_weights, second_weights = lineage.first_weights, lineage.second_weights
    for i in range(len(call.product.out)):
        source, out = call.product.source[i], call.product.out[i]
        for k in range(founders):
            out[pivots[k]] = source[rows[k]] * reciprocals[k]
        for k in range(np.uint64(founders), np.uint64(len(rows))):
            inherited = first_weights[k] * out[first[k]] + second_weights[k] * out[second[k]]
            out[pivots[k]] = source[rows[k]] * reciprocals[k] + inherited


@kernel
def _inherit_transposed(call: _LineageFactor) -> None:
    lineage = call.lineage
    rows, pivots, reciprocals, founders = lineage.rows, lineage.pivots, lineage.reciprocals, lineage.founders
    first, second = lineage.first_parents, lineage.second_parents
    first_weights, second_weights = lineage.first_weights, lineage.second_weights
    for i in range(len(call.product.out)):
        by_source, by_out = call.product.by_source[i], call.product.by_out[i]
        for done in range(len(rows) - founders):
            k = np.uint64(len(rows) - 1 - done)  # an unsigned index needs no test for a negative value
            value = by_out[pivots[k]]
            by_source[rows[k]] = value * reciprocals[k]
            by_out[first[k]] += first_weights[k] * value
            by_out[second[k]] += second_weights[k] * value
        for founder in range(founders):
            by_source[rows[founder]] = by_out[pivots[founder]] * reciprocals[founder]


@kernel
def _pass_down(call: _SparseFactor) -> None:
    for i in range(len(call.product.out)):
        solve(call.root, call.product.source[i], call.product.out[i])


@kernel
def _pass_up(call: _SparseFactor) -> None:
    for i in range(len(call.product.out)):
        solve_transposed(call.root, call.product.by_out[i], call.product.by_source[i])


@kernel
def _multiply_dense(call: _DenseFactor) -> None:
    shape = (
        call.product.out.size // len(call.factor),
        len(call.factor),
    )  # columns that share a variance each have a copy of A
    thin_product(view(call.product.source, 0, shape), call.factor, True, view(call.product.out, 0, shape))


@kernel
def _multiply_dense_transposed(call: _DenseFactor) -> None:
    shape = call.product.out.size // len(call.factor), len(call.factor)
    thin_product(view(call.product.by_out, 0, shape), call.factor, False, view(call.product.by_source, 0, shape))
