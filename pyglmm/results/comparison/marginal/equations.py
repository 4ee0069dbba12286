"""The mixed model equations C θ = b of the effects that are integrated out, with C = P + Wᵀ Ω W.

P is the effects' prior precision, W their design, and Ω the precision of each block of records about W θ. Both forms
give log|C|, solutions, draws, and the covariance W C⁻¹ Wᵀ of each block's linear predictor.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy
from scipy import sparse

from pyglmm.compiled import Call
from pyglmm.errors import PyglmmError
from pyglmm.limits import check_memory
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD, Analysis, Share, prepare
from pyglmm.linalg.selected_inverse import selected_inverse
from pyglmm.linalg.sparse import add_transposed_product
from pyglmm.model.model import slices

_BLAS_GAIN = 100  # a dense product is taken unless it has so many times the terms of the sparse one
_MOST_DENSE = 3e7  # cells of a dense design
_BYTES_PER_ENTRY = 100  # while sparse equations are set up


class Intractable(PyglmmError):
    """The effects of this model cannot be integrated out, or not in the time allowed."""


class Equations(Protocol):
    """Ω comes in parts. Each is one matrix for all of a part's blocks, or blocks × slots × slots."""

    cost: float  # of a factorisation, in about nanoseconds

    def factor(self, prior: np.ndarray, records: list[np.ndarray]) -> float:
        """Factor C = L Lᵀ, from the precisions that P is linear in and from Ω. Give log|C|, or NaN on failure."""

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        """Give L⁻¹ rhs."""

    def backward(self, white: np.ndarray) -> np.ndarray:
        """Give L⁻ᵀ white."""

    def covariances(self) -> dict[int, np.ndarray]:
        """Give W C⁻¹ Wᵀ for each block, in those parts that have an Ω for each block."""


def equations_of(
    prior: list[Share], design: sparse.csr_array, places: list[np.ndarray], by_block: list[bool], nodes: np.ndarray
) -> Equations:
    """`places` has each part's rows of the design, as blocks × slots. `by_block` marks those with an Ω for each."""
    lengths, (records, order) = np.diff(design.indptr).astype(float), design.shape
    entries = sum((lengths[own].sum(axis=1) ** 2).sum() for own, each in zip(places, by_block, strict=True) if each)
    if records * order <= _MOST_DENSE and records * order**2 <= _BLAS_GAIN * entries:
        return _Dense(prior, design, places, by_block)
    try:
        check_memory(_BYTES_PER_ENTRY * entries, f"Integrating out {order:,} effects", "Use kfold(), or the DIC.")
    except PyglmmError as error:
        raise Intractable(str(error)) from None
    return _Sparse(prior, design, places, by_block, nodes)


def _width(prior: list[Share]) -> int:
    """How many precisions P is linear in."""
    return 1 + max(int(share.sources.max(initial=0)) for share in prior)


class _Sparse:
    def __init__(
        self,
        prior: list[Share],
        design: sparse.csr_array,
        places: list[np.ndarray],
        by_block: list[bool],
        nodes: np.ndarray,
    ) -> None:
        self.shapes = [
            (own.shape[1], own.shape[1], len(own) if each else 1) for own, each in zip(places, by_block, strict=True)
        ]
        self.width, self.by_block = _width(prior), by_block
        self.sources = slices([math.prod(shape) for shape in self.shapes], self.width)
        shares = [*prior, *self._record_shares(design, places)]
        self.analysis = Analysis(shares, np.unique(nodes, return_inverse=True)[1], AUTO_WITHOUT_CHOLMOD, math.inf)
        if not self.analysis.method.factors:
            raise Intractable(
                f"The {len(nodes):,} equations of this model fill in too much to be factored, so its effects cannot be "
                "integrated out. Use kfold(), or the DIC."
            )
        precisions = np.zeros(self.width + sum(map(math.prod, self.shapes)))
        self.cost, self.own = self.analysis.cost, self.analysis.equations(precisions)
        self.system = self.own.solver.system

    def _record_shares(self, design: sparse.csr_array, places: list[np.ndarray]) -> Iterator[Share]:
        for own, each, source in zip(places, self.by_block, self.sources, strict=True):
            rows = [design[slot] for slot in own.T]
            for k, (i, j) in enumerate(np.ndindex(len(rows), len(rows))):
                if each:
                    yield Share.by_row(rows[i], rows[j], source.start + k * len(own))
                else:
                    yield Share.of(rows[i].T @ rows[j], source.start + k)

    def factor(self, prior: np.ndarray, records: list[np.ndarray]) -> float:
        precisions = self.own.precisions
        precisions[: self.width] = prior[: self.width]
        for precision, source, shape in zip(records, self.sources, self.shapes, strict=True):
            precisions[source].reshape(shape).T[:] = precision
        return prepare(self.own)

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        self.system.rhs[:] = rhs
        self.own.solver.forward()
        return self.system.white.copy()

    def backward(self, white: np.ndarray) -> np.ndarray:
        self.system.white[:] = white
        self.own.solver.backward()
        return self.system.solution.copy()

    @cached_property
    def _inversion(self) -> tuple[Call, np.ndarray, np.ndarray]:
        """The call that inverts C, its result, and how often each element of that occurs in C⁻¹."""
        method, pattern = self.analysis.method, self.analysis.pattern
        assert isinstance(method, Builtin)
        inverse, copies = np.zeros((2, len(self.system.values)))
        copies[method.positions] = 1 + (pattern.rows != pattern.columns)
        return selected_inverse(method, self.system, inverse), inverse, copies

    def covariances(self) -> dict[int, np.ndarray]:
        """They are the derivatives of log|C| by Ω."""
        (invert, inverse, copies), by_precisions = self._inversion, np.zeros(len(self.own.precisions))
        invert()
        add_transposed_product(self.own.assembly, inverse * copies, by_precisions)
        halves = {k: by_precisions[self.sources[k]].reshape(self.shapes[k]).T for k in np.flatnonzero(self.by_block)}
        return {int(k): (half + half.mT) / 2 for k, half in halves.items()}


class _Dense:
    """This suits few effects, and designs with long rows, such as that of a singular relationship matrix."""

    def __init__(
        self, prior: list[Share], design: sparse.csr_array, places: list[np.ndarray], by_block: list[bool]
    ) -> None:
        self.order, self.by_block = design.shape[1], by_block
        self.designs = [design[own.ravel()].toarray().reshape(*own.shape, self.order) for own in places]
        cells = np.concatenate([share.rows.astype(np.int64) * self.order + share.columns for share in prior])
        weights, sources = (
            np.concatenate([getattr(share, name) for share in prior]) for name in ("weights", "sources")
        )
        self.assembly = sparse.csc_array((weights, (cells, sources)), (self.order**2, _width(prior)))
        self.cost = design.shape[0] * self.order * (4 + self.order / 10) + len(cells)
        self.lower = np.eye(self.order)

    def factor(self, prior: np.ndarray, records: list[np.ndarray]) -> float:
        matrix = (self.assembly @ prior[: self.assembly.shape[1]]).reshape(self.order, self.order)
        for design, precision in zip(self.designs, records, strict=True):
            weighted = precision * design if design.shape[1] == 1 else precision @ design
            matrix += np.tensordot(design, weighted, ((0, 1), (0, 1)))
        try:
            self.lower = np.linalg.cholesky(matrix)  # it reads only the lower triangle
        except np.linalg.LinAlgError:
            return math.nan
        return float(2 * np.log(self.lower.diagonal()).sum())

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self.lower, rhs, lower=True, check_finite=False) if self.order else rhs

    def backward(self, white: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self.lower.T, white, check_finite=False) if self.order else white

    def covariances(self) -> dict[int, np.ndarray]:
        found = {}
        for k in np.flatnonzero(self.by_block).tolist():
            blocks, slots, _ = shape = self.designs[k].shape
            white = self.forward(self.designs[k].reshape(blocks * slots, self.order).T).T.reshape(shape)
            found[k] = np.einsum("bik,bjk->bij", white, white)
        return found
