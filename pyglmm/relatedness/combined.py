"""H, the relationship of a pedigree in which some animals have genomic relationships (Legarra et al. 2009).

The genotyped animals' effects have covariance G, and given those, the others' follow the pedigree. With the subscript 2
for the genotyped, H = A + A₂ A₂₂⁻¹ (G - A₂₂) A₂₂⁻¹ A₂ᵀ, where A₂ is their columns of A. A product with A is two passes
through the pedigree (Colleau 2002), so only matrices of the size of G are ever dense.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.limits import check_memory
from pyglmm.linalg.factors import gram, inverse_of_lower, pivoted_cholesky
from pyglmm.linalg.partial import PartialFactor
from pyglmm.linalg.sparse import indicators
from pyglmm.linalg.threads import one_blas_thread
from pyglmm.progress import interruptible, stage
from pyglmm.relatedness.forms import SparseRelationship
from pyglmm.relatedness.matrices import NEGLIGIBLE
from pyglmm.relatedness.relationship import Relationship

_MOST_CELLS = 8_000_000  # cells of A₂ that are worked out at a time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CombinedRelationship(Relationship):
    """The result of `single_step`. H⁻¹ needs no root, and a root fills in, so it is made only if a sampler asks."""

    additive: SparseRelationship
    genotyped: np.ndarray  # the genotyped animals' places in the pedigree, in ascending order
    matrix: np.ndarray  # G, once it has been blended and tuned
    added: pd.Index  # the genotyped ids that the pedigree lacked
    conflicts: pd.DataFrame  # the parents that the genotypes contradict

    def __repr__(self) -> str:
        return f"<Relationship among {len(self.ids)} ids, {len(self.genotyped)} of them genotyped>"

    @property
    def is_group(self) -> np.ndarray:
        return self.additive.is_group

    @property
    def root_entries(self) -> int:
        ancestors = self._ancestors.least_entries if self._ancestors else 0
        return self.additive.root_entries + ancestors + self.dense_block**2 // 2

    @property
    def dense_block(self) -> int:
        return len(self.genotyped)

    @property
    def precision_entries(self) -> float:
        return min(self.additive.precision_entries + self.dense_block**2.0, self.unknowns**2.0)

    @property
    def independent(self) -> bool:
        return False

    def group_shares(self) -> pd.DataFrame:
        return self.additive.group_shares()

    def root(self, variant: int = 0) -> sparse.csr_array:
        return self._factored.root()

    def _solve(self, sources: np.ndarray, variant: int) -> np.ndarray:
        return self._factored._solve(sources, variant)

    def covariance(self, variant: int, weights: sparse.csr_array) -> np.ndarray:
        by_pedigree, inverse = self.additive.covariance(0, weights), self._pedigree_inverse
        slopes = _product(inverse, by_pedigree[self.genotyped])
        return by_pedigree + self._spread(_product(inverse, _product(self.matrix, slopes)) - slopes)

    def diagonal(self) -> np.ndarray:
        return self._loadings @ self._diagonal if self.known_diagonal is None else self.known_diagonal

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = self.diagonal()[rows]
        unknown = (rows != columns) | np.isnan(values)
        values[unknown] = super().entries(rows[unknown], columns[unknown])
        return values

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """H's diagonal, which is A's plus the summed products of the columns of A₂ A₂₂⁻¹ and A₂ (A₂₂⁻¹ G - I).

        It takes longer than all the rest of the set-up, and sampling does not need it.
        """
        diagonal, inverse, count = self.additive.diagonal().copy(), self._pedigree_inverse, len(self.genotyped)
        width = max(_MOST_CELLS // self.unknowns, 1)
        with stage(f"Single-step variances of {self.unknowns:,} animals", count) as progress:
            for start in range(0, count, width):
                batch = slice(start, start + width)
                changes = _product(inverse, self.matrix[:, batch])
                changes[batch] -= np.eye(changes.shape[1])
                diagonal += np.einsum("ij,ij->i", self._spread(inverse[:, batch]), self._spread(changes))
                progress.update(width)
        return diagonal

    def within(self, additive: SparseRelationship, kept: np.ndarray) -> "CombinedRelationship":
        """Give H for a part of the pedigree that has every genotyped animal and ancestor. `kept` are its places."""
        part = replace(
            self,
            ids=additive.ids,
            inbreeding=None,
            loadings=None,
            known_diagonal=None,
            additive=additive,
            genotyped=np.searchsorted(kept, self.genotyped),
        )
        if "_pedigree_inverse" in vars(self):
            vars(part)["_pedigree_inverse"] = self._pedigree_inverse
        return part

    @stage("Inverting the genomic relationships")
    def precision(self, variant: int = 0) -> sparse.csc_array:
        """A⁻¹, plus G⁻¹ - A₂₂⁻¹ for the genotyped animals' departures from their genetic groups."""
        block = gram(_whitener(self.matrix))
        block -= self._pedigree_inverse
        block = self._with_groups(self._with_groups(block).T).T
        rest = self.additive.precision().tocsr()
        rest.indices, rest.indptr = sparse.safely_cast_index_arrays(rest)  # or they would widen those of the block
        return interruptible(lambda: (_placed(block, self._columns, self._columns, self.unknowns) + rest).T)

    @cached_property
    @stage("Factoring the single-step relationships")
    def _factored(self) -> SparseRelationship:
        """The root has rows for the genotyped, for their ancestors given them, and for the rest given their parents."""
        what = f"The factor of the relationships of {len(self.genotyped):,} genotyped animals and their ancestors"
        check_memory(120.0 * self.root_entries, what, "Leave the oldest generations out of the pedigree.")
        root = sparse.diags_array(1.0 * ~self._lineage) @ self.additive.root()
        if self._ancestors:
            root += self._ancestors.rows()
        genotyped_rows = _placed(
            self._with_groups(_whitener(self.matrix)), self.genotyped, self._columns, self.unknowns
        )
        return SparseRelationship(self.additive.ids, kind=self.kind, roots=(sparse.csr_array(root + genotyped_rows),))

    @cached_property
    def _lineage(self) -> np.ndarray:
        """For each animal, whether it is genotyped or is an ancestor of one that is."""
        to_parents, found = abs(self.additive.root()).T, np.isin(np.arange(self.unknowns), self.genotyped)
        while (parents := (to_parents @ found > 0) & ~found).any():
            found |= parents
        return found & ~self.is_group

    @cached_property
    def _ancestors(self) -> PartialFactor | None:
        """The rows of the root for the genotyped animals' ancestors that have no genotypes themselves."""
        steps = self.additive.root()[self._lineage]
        ancestors = np.setdiff1d(np.flatnonzero(self._lineage), self.genotyped)
        return PartialFactor(sparse.csr_array(steps.T @ steps), ancestors) if len(ancestors) else None

    @cached_property
    def _pedigree_inverse(self) -> np.ndarray:
        """A₂₂⁻¹, the inverse of the pedigree's relationships among the genotyped animals."""
        with stage(f"Inverting the pedigree relationships of {len(self.genotyped):,} animals"):
            return gram(_whitener(self.additive.between(self.genotyped, self.genotyped)))

    def knowing(self, among_genotyped: np.ndarray) -> Self:
        """Take A₂₂ from a caller that has it, to save working it out again."""
        vars(self)["_pedigree_inverse"] = gram(_whitener(among_genotyped))
        return self

    @property
    def _columns(self) -> np.ndarray:
        return np.append(self.genotyped, np.flatnonzero(self.is_group))

    def _with_groups(self, matrix: np.ndarray) -> np.ndarray:
        """Add a column for each genetic group to a matrix that acts on the genotyped animals' departures from those."""
        if not self.is_group.any():
            return matrix
        return np.hstack([matrix, -_product(matrix, self.group_shares().to_numpy()[self.genotyped])])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Multiply by A₂, which spreads values of the genotyped animals over the whole pedigree."""
        return self.additive.covariance(0, sparse.csr_array(values.T) @ indicators(self.genotyped, self.unknowns))


def factorise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the pivoted Cholesky factor of G or of A₂₂, and its order. A singular matrix is refused."""
    lower, order = pivoted_cholesky(matrix, NEGLIGIBLE * matrix.diagonal().max())
    if lower.shape[1] < len(matrix):
        raise PyglmmError(
            f"The relationships of the {len(matrix):,} genotyped animals have rank {lower.shape[1]:,}, so they have no "
            "inverse. Centring the markers does that, as do clones and too few markers. Raise blend."
        )
    return lower, order


def _whitener(matrix: np.ndarray) -> np.ndarray:
    """A W that is triangular in some order of its columns, such that Wᵀ W is the inverse of the matrix."""
    lower, order = factorise(matrix)
    del matrix  # at these sizes, each copy counts
    lower = inverse_of_lower(lower)
    return lower[:, np.argsort(order)]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    with one_blas_thread():
        return interruptible(np.matmul, left, right)


def _placed(block: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """A square sparse matrix that has this block in these rows and columns, which are in ascending order."""
    kind = sparse.get_index_dtype(maxval=block.size)
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=size)) * len(columns)).astype(kind)
    return sparse.csr_array((block.ravel(), np.tile(columns.astype(kind), len(rows)), starts), (size, size))
