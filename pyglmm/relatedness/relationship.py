"""A relationship matrix A among labelled individuals, held as a root of its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids, locate


@dataclass(frozen=True, eq=False)
class Relationship:
    """Effects that follow it have covariance V ⊗ A. Its public attributes are `ids`, `inverse` and `inbreeding`.

    Inside, the effects are `loadings` times some unknowns x, and a root B makes B x independent. For a pedigree, x is
    the effects themselves and B x their standardised Mendelian sampling terms.
    """

    ids: pd.Index  # as strings
    roots: tuple[sparse.csr_array, ...]  # one for each tree, when there are several
    inbreeding: pd.Series | None = None  # for a pedigree
    variance: float = 1.0  # a typical diagonal element of A: 1 for a pedigree, and for a tree its mean depth
    loadings: sparse.csr_array | None = None  # for a singular A, or several trees
    descent: np.ndarray | None = None  # an order of x in which the root is lower triangular, parents first

    @cached_property
    def inverse(self) -> sparse.csc_array:
        """A⁻¹, in the order of `ids`."""
        if self.loadings is not None:
            reason = "pools several trees" if len(self.roots) > 1 else "is singular"
            raise PyglmmError(f"This relationship {reason}, so it has no one inverse. Pass it whole to fit.")
        return sparse.csc_array(self.roots[0].T @ self.roots[0])

    def same_as(self, other: "Relationship") -> bool:
        mine, theirs = ([m for m in (*r.roots, r.loadings) if m is not None] for r in (self, other))
        alike = self.ids.equals(other.ids) and [m.shape for m in mine] == [m.shape for m in theirs]
        return alike and not any((a != b).nnz for a, b in zip(mine, theirs, strict=True))

    def subset(self, ids: Sequence[Any] | pd.Index) -> "Relationship":
        """The same relationships among some of the ids. The others stay among the unknowns, which keeps it sparse."""
        wanted = pd.unique(as_ids(list(ids)))
        kept = locate(wanted, self.ids)
        if (kept < 0).any() or not len(kept):
            raise PyglmmError(f'nodes must be "ALL", "TIPS" or a list of known ids, not {listing(wanted[kept < 0])}.')
        loadings = sparse.eye_array(len(self.ids), format="csr") if self.loadings is None else self.loadings
        inbreeding = None if self.inbreeding is None else self.inbreeding.iloc[kept]
        return _Subset(self.ids[kept], self.roots, inbreeding, self.variance, loadings[kept], self.descent)

    def pass_down(self, sources: np.ndarray) -> np.ndarray:
        """The x with B x = `sources`, for a pedigree or tree. A genetic group's own value is its source."""
        from scipy.sparse.linalg import spsolve_triangular

        assert self.descent is not None
        root = self.roots[0] + sparse.diags_array(1.0 * self._is_group)
        ordered = spsolve_triangular(root[self.descent][:, self.descent], sources[self.descent])
        return ordered[np.argsort(self.descent)]

    @property
    def _is_group(self) -> np.ndarray:
        return np.diff(self.roots[0].indptr) == 0

    def group_shares(self) -> pd.DataFrame:
        """The share of each id's genes that comes from each genetic group."""
        groups = np.flatnonzero(self._is_group)
        return pd.DataFrame(
            self.pass_down(1.0 * (np.arange(len(self.ids))[:, None] == groups)), self.ids, self.ids[groups]
        )

    def __repr__(self) -> str:
        return f"<Relationship among {len(self.ids)} ids>"


class _Subset(Relationship):
    @cached_property
    def inverse(self) -> sparse.csc_array:
        """A⁻¹ among the chosen ids, which is dense."""
        from scipy.sparse.linalg import splu

        assert self.loadings is not None
        if len(self.roots) > 1:
            return super().inverse
        whole = self.roots[0]
        covariance = self.loadings @ splu(sparse.csc_array(whole.T @ whole)).solve(self.loadings.T.toarray())
        return sparse.csc_array(np.linalg.inv(covariance))
