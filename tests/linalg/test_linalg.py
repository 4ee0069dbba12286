"""Kernels and solvers against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse
from support.solvers import SOLVERS

from pyglmm import PyglmmError
from pyglmm.linalg import batched, dense, equations, tail
from pyglmm.linalg.bands import Bands, factor_in_bands, invert_in_bands
from pyglmm.linalg.equations import Analysis, Share, prepare
from pyglmm.linalg.ordering import eliminate
from pyglmm.linalg.panels import factor_in_panels
from pyglmm.linalg.selected_inverse import selected_inverse
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product, indices, row_kronecker
from pyglmm.linalg.thin import thin_product


def positive_definite(rng, size):
    root = rng.normal(size=(size, size + 3))
    return root @ root.T


@pytest.mark.parametrize("size", [1, 2, 5])
def test_small_matrices(rng, size):
    a, wide, out = positive_definite(rng, size), rng.normal(size=(size, 37)), np.full((size, size), np.nan)
    assert dense.cholesky(a, out) == pytest.approx(np.linalg.slogdet(a)[1])
    np.testing.assert_allclose(out, np.linalg.cholesky(a))
    dense.invert(a, out)
    np.testing.assert_allclose(out, np.linalg.inv(a))
    dense.outer(wide, out)
    np.testing.assert_allclose(out, wide @ wide.T)
    product = np.empty_like(wide)
    dense.multiply(a, wide, product)
    np.testing.assert_allclose(product, a @ wide)
    assert np.isnan(dense.cholesky(-a, out))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_many_small_matrices(rng, size):
    matrices = np.array([positive_definite(rng, size) for _ in range(21)])
    work = matrices.transpose(1, 2, 0).copy()
    assert batched.whiten_each(work) == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    roots = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(work.transpose(2, 0, 1), roots, atol=1e-12)
    inverses, x, out = np.empty_like(work), rng.normal(size=(size, 21)), np.zeros((size, 21))
    batched.square_each(work, inverses)
    np.testing.assert_allclose(inverses.transpose(2, 0, 1), np.linalg.inv(matrices))
    batched.apply_each(-1.0, work, True, x, out)
    np.testing.assert_allclose(out, -np.einsum("bji,jb->ib", roots, x))


@pytest.mark.parametrize("strips", [True, False])
def test_sparse_products(rng, strips):
    dense_form = rng.normal(size=(203, 90)) * (rng.random((203, 90)) < 0.03)
    dense_form[:, 0], dense_form[150::2, 7], dense_form[20:120:2, 9], dense_form[5, 30:] = 1.0, -2.0, 3.0, 0.5
    stored = Sparse.of(sparse.csr_array(dense_form), strips)
    assert (len(stored.tall.lines) > 0, len(stored.wide.lines) > 0) == (strips, strips)
    x, y, forward, back = rng.normal(size=90), rng.normal(size=203), np.ones(203), np.ones(90)
    add_product(stored, x, forward)
    add_transposed_product(stored, y, back)
    np.testing.assert_allclose(forward, 1 + dense_form @ x)
    np.testing.assert_allclose(back, 1 + dense_form.T @ y)


@pytest.mark.parametrize("size", [0, 1, 7, 8, 9, 12, 13, 17, 50])
def test_factoring_in_panels(rng, size):
    a = positive_definite(rng, size)
    work = a.copy()
    factor_in_panels(work)
    np.testing.assert_allclose(work, np.linalg.cholesky(a).T + np.tril(a, -1), atol=1e-11)


@pytest.mark.parametrize("size", [1, 23, 24, 25, 72, 73, 170])
def test_factoring_and_inverting_in_bands(rng, size):
    a = positive_definite(rng, size) + np.eye(size)
    work, inverse = a.copy(), np.full_like(a, np.nan)
    factor_in_bands(Bands.of(work, work))
    np.testing.assert_allclose(work, np.linalg.cholesky(a).T + np.tril(a, -1), atol=1e-11)
    invert_in_bands(Bands.of(work, inverse, inverts=True))
    np.testing.assert_allclose(inverse, np.linalg.inv(a), atol=1e-12)
    a[-1, -1] = 0
    factor_in_bands(Bands.of(a, work))
    assert np.isnan(work[-1, -1])


def test_a_tail_that_is_too_large_for_bands_goes_to_lapack(rng, monkeypatch):
    for name in ("_FACTOR_IN_BANDS", "_INVERT_IN_BANDS"):
        monkeypatch.setattr(tail, name, range(5, 10))
    a = positive_definite(rng, 20)
    work, inverse = a.copy(), np.zeros_like(a)
    tail.tail_factoring(work)()
    tail.tail_inversion(work, inverse)()
    np.testing.assert_allclose(inverse @ a, np.eye(20), atol=1e-9)


def test_triplets_that_are_sorted_by_row_give_the_same_product(rng):
    matrix = sparse.random_array((300_000, 7), density=0.002, rng=rng)
    stored = Sparse.of_triplets(indices(matrix.row), indices(matrix.col), matrix.data, by_row=True)
    x, out = rng.normal(size=7), np.zeros(300_000)
    add_product(stored, x, out)
    np.testing.assert_allclose(out, matrix @ x)


def test_row_kronecker(rng):
    a, b = (sparse.random_array((600, columns), density=0.3, rng=rng, format="csr") for columns in (7, 3))
    np.testing.assert_allclose(row_kronecker(a, b).toarray(), list(map(np.kron, a.toarray(), b.toarray())))


def system(rng, weights, links, hubs=0):
    """A random positive definite matrix whose nodes have these weights, with unknowns in no order."""
    count = len(weights)
    graph = sparse.random_array((count, count), density=min(links / count, 1), rng=rng).toarray() > 0
    graph[:hubs] = rng.random((hubs, count)) < 0.8
    nodes = rng.permutation(np.repeat(np.arange(count), weights))
    matrix = (graph | np.eye(count, dtype=bool))[np.ix_(nodes, nodes)] * rng.normal(size=(len(nodes),) * 2)
    matrix += matrix.T
    return matrix + np.eye(len(nodes)) * (0.05 - np.linalg.eigvalsh(matrix)[0]), nodes


SYSTEMS = {
    "one unknown": ([1], 0, 0),
    "diagonal": ([1] * 30, 0, 0),
    "dense": ([1] * 40, 40, 0),
    "dense enough for bands": ([1] * 260, 260, 0),
    "scalar with hubs": ([1] * 400, 1.3, 3),
    "pairs": ([2] * 150 + [1, 3], 1.2, 0),
    "triples": ([1, 5] + [3] * 200, 1.0, 2),
    "single hubs beside triples": ([1] * 20 + [3] * 200, 0.5, 20),
    "narrow hubs beside fours": ([1, 2] * 5 + [4] * 150, 0.5, 10),
    "mixed": ([1, 2, 3, 7] * 25, 1.0, 0),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers(rng, solver, name):
    matrix, nodes = system(rng, *SYSTEMS[name])
    analysis = Analysis([Share.of(sparse.coo_array(matrix), 0)], nodes, solver)
    bound = analysis.equations(np.ones(1))
    buffers = bound.solver.system
    for factor in (1.0, 3.0):  # the second time round, nothing of the first may be left
        bound.precisions[0] = factor
        log_det = prepare(bound)
        rhs = buffers.rhs[:] = rng.normal(size=len(nodes))
        bound.solver.forward()
        bound.solver.backward()
        exact = np.linalg.solve(factor * matrix, rhs)
        error = buffers.solution - exact
        assert error @ (factor * matrix) @ error < (1e-20 if analysis.method.factors else 1e-7)
        if analysis.method.factors:
            assert log_det == pytest.approx(np.linalg.slogdet(factor * matrix)[1])
            assert buffers.white @ buffers.white == pytest.approx(rhs @ exact)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_selected_inverse(rng, name):
    matrix, nodes = system(rng, *SYSTEMS[name])
    analysis = Analysis([Share.of(sparse.coo_array(matrix), 0)], nodes, "builtin")
    bound, method, pattern = analysis.equations(np.ones(1)), analysis.method, analysis.pattern
    prepare(bound)
    inverse = np.full(method.tiling.size, np.nan)
    selected_inverse(method, bound.solver.system, inverse)()
    np.testing.assert_allclose(
        inverse[method.positions], np.linalg.inv(matrix)[pattern.rows, pattern.columns], atol=1e-9
    )
    if "beside" in name:  # the narrow nodes share tiles
        assert method.tiling.width > 2
        assert method.tiling.order < len(nodes) + 2 * method.tiling.width


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_indefinite_matrix_is_reported(rng, solver):
    matrix, nodes = system(rng, [1] * 60, 2)
    bound = Analysis([Share.of(sparse.coo_array(matrix - np.eye(60)), 0)], nodes, solver).equations(np.ones(1))
    prepare(bound)
    bound.solver.system.rhs[:] = 1
    bound.solver.forward()
    assert np.isnan(bound.solver.system.log_det)


def sire_families(rng, size, sires):
    """The graph of five generations of `size` animals, in which a few sires have all the offspring."""
    born = np.arange(size, 5 * size)
    sire, dam = (born // size * size - size + rng.integers(*among, len(born)) for among in ((0, sires), (sires, size)))
    links = sparse.coo_array(
        (np.ones(3 * len(born), int), (np.r_[born, born, sire], np.r_[sire, dam, dam])), [5 * size] * 2
    )
    return sparse.csr_array(links + links.T)


def test_long_lists_that_go_stale_still_give_the_whole_factor(rng):
    graph = sire_families(rng, 300, 4)
    elimination = eliminate(graph, np.ones(1500, int), np.inf, np.inf)
    matrix = (np.diag(graph.sum(axis=0) + 1) - graph)[np.ix_(elimination.order, elimination.order)]
    filled = np.triu(np.linalg.cholesky(matrix).T, 1) != 0
    np.testing.assert_array_equal(elimination.below.toarray(), filled[: elimination.below.shape[0]])


def test_ordering_reads_a_sires_links_a_few_times_and_not_once_for_each_offspring(rng):
    graph = sire_families(rng, 4000, 10)
    assert eliminate(graph, np.ones(20_000, int), np.inf, patience=20 * graph.nnz) is not None


def test_the_solver_is_chosen_by_the_fill(rng, monkeypatch):
    def analyse(rows, solver="auto"):
        links = sparse.coo_array((np.ones(len(rows)), (rows, np.arange(len(rows)) % 6000)), (6000, 6000))
        return Analysis([Share.of(links + links.T, 0)], np.arange(6000), solver).method

    tree, tangle = np.arange(6000) // 2, rng.integers(6000, size=30_000)
    assert (analyse(tree).name, analyse(tangle).name) == ("builtin", "pcg")
    assert analyse(tree).tiling.size < 2 * 6000 + 100  # a tree has no fill
    monkeypatch.setattr(equations, "_LARGEST_FACTOR", 1e6)
    with pytest.raises(PyglmmError, match='Use solver="pcg"'):
        analyse(tangle, "builtin")


@pytest.mark.parametrize("transposed", [False, True])
def test_a_thin_product_of_any_shape_agrees_with_numpy(transposed, rng):
    for count, rows, columns in np.ndindex(15, 10, 10):
        large = rng.normal(size=(rows, columns))
        factor = large.T if transposed else large
        few, out = rng.normal(size=(count, len(factor))), np.full((count, factor.shape[1]), np.nan)
        thin_product(few, large, transposed, out)
        np.testing.assert_allclose(out, few @ factor, atol=1e-13, err_msg=f"{count}, {rows}, {columns}")
