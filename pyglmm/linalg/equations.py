"""The coefficient matrix of the mixed model equations, as a fixed linear function of a few precisions."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, kernel, run
from pyglmm.errors import PyglmmError
from pyglmm.linalg import cholmod
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.ordering import DENSE_SPEEDUP, eliminate
from pyglmm.linalg.pcg import ConjugateGradients, usual_cost
from pyglmm.linalg.solver import Method, Pattern, Solver
from pyglmm.linalg.sparse import Sparse, add_product, indices, row_kronecker
from pyglmm.linalg.sweeps import SingleSite
from pyglmm.progress import interruptible, stage

SOLVERS = ("auto", "builtin", "cholmod", "pcg")
AUTO_WITHOUT_CHOLMOD = "auto without cholmod"  # for samplers that need the built-in factor's selected inverse

# Costs are in scattered multiply-adds, each about a nanosecond.
_LARGEST_FACTOR = 5e10  # a dense tail of 14,000 unknowns, in 1.7 GB
_SLOWEST_CHOSEN = 2e9  # "auto" takes no factor that is slower than this
_PATIENCE = 1.5e8  # "auto" gives up an ordering that looks at more links than this
_BLOCK_GROWTH = 1.6  # where C has a dense block already, "auto" lets the factor's have this many times its order
_SLOWEST_WITH_BLOCK = 2e10  # but even then it takes no factor that is slower than this
_CHOLMOD_FROM = 3e7  # updates outside the tail, past which CHOLMOD's supernodes win, unless the tail matters more


@dataclass(frozen=True)
class Share:
    """C[rows, columns] += weights × precisions[sources]. Entries above the diagonal are ignored."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray, source: int, row: int = 0, column: int = 0) -> "Share":
        """`matrix` times one precision, with its corner at (row, column)."""
        entries = sparse.coo_array(matrix)
        sources = np.broadcast_to(np.uint32(source), entries.nnz)
        return cls(entries.row + row, entries.col + column, entries.data, sources)

    @classmethod
    def by_row(cls, left: sparse.csr_array, right: sparse.csr_array, source: int) -> "Share":
        """leftᵀ diag(p) right, where p is the run of precisions that starts at `source`."""
        pairs = row_kronecker(left, right).tocoo()
        rows, columns = np.divmod(pairs.col, right.shape[1])
        return cls(rows, columns, pairs.data, source + pairs.row)

    def where(self, kept: np.ndarray) -> "Share":
        return Share(self.rows[kept], self.columns[kept], self.weights[kept], self.sources[kept])

    def among(self, unknowns: np.ndarray, order: int) -> "Share":
        """Give the part of this share that is in the equations of some of the unknowns."""
        place = np.full(order, -1)
        place[unknowns] = np.arange(len(unknowns))
        kept = (place[self.rows] >= 0) & (place[self.columns] >= 0)
        return Share(place[self.rows[kept]], place[self.columns[kept]], self.weights[kept], self.sources[kept])


class Equations(Struct):
    """One chain's equations."""

    precisions: Vector
    assembly: Sparse
    solver: Solver


@kernel
def prepare(equations: Equations) -> float:
    """Assemble C from the precisions and hand it to the solver. Returns log|C| if it is a factorisation."""
    system = equations.solver.system
    system.values[:] = 0.0
    add_product(equations.assembly, equations.precisions, system.values)
    run(equations.solver.prepare)
    return system.log_det


class Analysis:
    """All that can be worked out about some equations before any number is known. Chains share one analysis."""

    @stage("Analysing the equations")
    def __init__(self, shares: Iterable[Share], nodes: np.ndarray, solver: str, worth: float = 1.0) -> None:
        """With solver="auto", a factor is made if it costs less than `worth` solves by conjugate gradients."""
        self.pattern, self._entries, self._sources, self._weights = _merge(shares, nodes)
        self.method = _choose(self.pattern, solver, worth)

    @cached_property
    def assembly(self) -> Sparse:
        positions = interruptible(lambda: self.method.positions)  # some methods lay out their values only now
        return interruptible(Sparse.of_triplets, positions[self._entries], self._sources, self._weights, by_row=True)

    @property
    def cost(self) -> float:
        return self.method.cost + len(self._weights)

    def equations(self, precisions: Vector) -> Equations:
        return Equations(precisions=precisions, assembly=self.assembly, solver=self.method.solver())


def _merge(shares: Iterable[Share], nodes: np.ndarray) -> tuple[Pattern, Indices, Indices, Vector]:
    """The pattern of the shares, and for each of their terms its entry in that, its source and its weight."""
    order = len(nodes)
    keys, weights, sources = [np.arange(order) * (order + 1)], [], []
    for share in shares:
        lower = share.rows >= share.columns
        keys.append(share.columns[lower].astype(np.int64) * order + share.rows[lower])
        weights.append(share.weights[lower])
        sources.append(indices(share.sources[lower]))
    joined = np.concatenate(keys)
    keys.clear()  # with a dense block, each of these copies is large
    distinct, entry = interruptible(distinct_keys, joined)
    pattern = Pattern(indices(distinct % order), indices(distinct // order), nodes)
    return pattern, indices(entry[order:]), np.concatenate(sources), np.concatenate(weights)


def distinct_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and each key's place among them. The keys are overwritten.

    Where each key has room for its own position in its low bits, a plain sort does the work of a much slower argsort.
    """
    bits = len(keys).bit_length()
    if not len(keys) or int(keys.max()).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    positions, places = keys & ((1 << bits) - 1), np.empty(len(keys), np.uint32)
    keys >>= bits
    is_new = np.append(True, keys[1:] != keys[:-1])
    places[positions] = np.cumsum(is_new, dtype=np.uint32) - 1
    return keys[is_new], places


def _choose(pattern: Pattern, solver: str, worth: float) -> Method:
    if solver == "pcg":
        return ConjugateGradients(pattern)
    if solver == SingleSite.name:
        return SingleSite(pattern)
    if solver == "cholmod":
        return cholmod.Cholmod(pattern, 10.0 * len(pattern.rows))  # a guess, since it orders for itself
    budget, patience = _LARGEST_FACTOR, np.inf
    if chosen := solver in ("auto", AUTO_WITHOUT_CHOLMOD):
        budget, patience = min(worth * usual_cost(pattern), _slowest_chosen(pattern)), _PATIENCE
    with stage(f"Ordering {pattern.order:,} equations"):
        elimination = eliminate(interruptible(pattern.node_graph), np.bincount(pattern.nodes), budget, patience)
    if elimination is None:
        if chosen:
            return ConjugateGradients(pattern)
        raise PyglmmError(
            f'The factor of these {pattern.order:,} equations fills in too much for solver="builtin". Use solver="pcg".'
        )
    if solver == "auto" and elimination.updates > max(_CHOLMOD_FROM, elimination.tail**3 / 6) and cholmod.installed():
        return cholmod.Cholmod(pattern, elimination.cost)
    return interruptible(Builtin, pattern, elimination)


def _slowest_chosen(pattern: Pattern) -> float:
    """Give the greatest cost of a factor that "auto" takes.

    A dense block makes conjugate gradients slow too. Its order is at most the h for which h rows have h entries.
    """
    lengths = np.bincount(pattern.rows) + np.diff(pattern.pointers)
    block = np.count_nonzero(np.sort(lengths)[::-1] > np.arange(pattern.order))
    return float(np.clip((_BLOCK_GROWTH * block) ** 3 / 6 / DENSE_SPEEDUP, _SLOWEST_CHOSEN, _SLOWEST_WITH_BLOCK))
