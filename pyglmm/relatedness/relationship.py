"""A relationship matrix A among labelled individuals, held as a root of its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids, locate
from pyglmm.linalg.sparse import indicators
from pyglmm.linalg.triangular import Triangular, solve, solve_transposed

_MOST_PROBES = 200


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
    loadings: sparse.csr_array | None = None  # for a singular A, several trees, or some of the ids
    known_diagonal: np.ndarray | None = None  # of A, with NaN where it would have to be solved for
    kind: str = "matrix"  # or "pedigree", "tree", "dominance" or "genomic"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"<Relationship among {len(self.ids)} ids>"

    @cached_property
    def inverse(self) -> sparse.csc_array:
        """A⁻¹, in the order of `ids`."""
        if self.loadings is None:
            return sparse.csc_array(self.roots[0].T @ self.roots[0])
        if len(self.roots) > 1 or len(self.ids) > self.loadings.shape[1]:
            reason = "pools several trees" if len(self.roots) > 1 else "is singular"
            raise PyglmmError(f"This relationship {reason}, so it has no one inverse. Pass it whole to fit.")
        every = np.arange(len(self.ids))
        return sparse.csc_array(np.linalg.inv(self.between(every, every)))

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
        return replace(
            self,
            ids=self.ids[kept],
            inbreeding=None if self.inbreeding is None else self.inbreeding.iloc[kept],
            loadings=self._loadings[kept],
            known_diagonal=None if self.known_diagonal is None else self.known_diagonal[kept],
        )

    def typical_of(self, recorded: np.ndarray) -> "Relationship":
        """A matrix that has no base population takes its `variance` from the ids that have records."""
        if self.kind not in ("matrix", "genomic") or not len(recorded):
            return self
        if self.known_diagonal is None:  # each costs a solve
            recorded = recorded[np.argsort(self.ids[recorded])][:: 1 + len(recorded) // _MOST_PROBES]
        return replace(self, variance=float(self.entries(recorded, recorded).mean()) or 1.0)

    def pass_down(self, sources: np.ndarray, variant: int = 0) -> np.ndarray:
        """The effects for which B x is each column of `sources`. A genetic group's own value is its source."""
        values = np.zeros(sources.shape[::-1])
        for source, out in zip(np.ascontiguousarray(sources.T), values, strict=True):
            solve(self._triangular[variant % len(self.roots)], source, out)
        return self._loadings @ values.T

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A block of A, given the genetic groups' means."""
        block = np.zeros((len(rows), len(columns)))
        for j, column in enumerate(columns):
            block[:, j] = self._column(column)[rows]
        return block

    def diagonal(self) -> np.ndarray:
        """A's diagonal, with NaN for ids that stand for no individual."""
        every = np.arange(len(self.ids))
        return self.entries(every, every) if self.known_diagonal is None else self.known_diagonal

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A at each row and its column."""
        values = np.full(len(rows), np.nan)
        if self.known_diagonal is not None:
            values = np.where(rows == columns, self.known_diagonal[rows], np.nan)
        unknown = np.flatnonzero(np.isnan(values))
        for column, own in pd.Series(unknown).groupby(columns[unknown]):
            values[own] = self._column(column)[rows[own]]
        return values

    @property
    def is_group(self) -> np.ndarray:
        """For each unknown, whether it is the mean of a genetic group."""
        return np.diff(self.roots[0].indptr) == 0

    def group_shares(self) -> pd.DataFrame:
        """The share of each id's genes that comes from each genetic group."""
        groups = np.flatnonzero(self.is_group)
        shares = self.pass_down(indicators(groups, len(self.is_group)).T.toarray())
        return pd.DataFrame(shares, self.ids, self.ids[groups])

    def _column(self, column: int) -> np.ndarray:
        unit = self._loadings[[column]].toarray().ravel()
        sources = np.zeros(len(unit))
        solve_transposed(self._triangular[0], unit, sources)
        return self.pass_down((sources * ~self.is_group)[:, None])[:, 0]

    @cached_property
    def _loadings(self) -> sparse.csr_array:
        return sparse.eye_array(len(self.ids), format="csr") if self.loadings is None else self.loadings

    @cached_property
    def _triangular(self) -> list[Triangular]:
        return [Triangular.of(root + sparse.diags_array(1.0 * self.is_group)) for root in self.roots]
