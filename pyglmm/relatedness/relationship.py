"""A relationship matrix A among labelled individuals, whatever the form in which it is held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids, locate
from pyglmm.linalg.factors import gram
from pyglmm.linalg.sparse import indicators
from pyglmm.progress import interruptible, stage

_MOST_PROBES = 200
_UNRELATED = 1e-4  # a covariance below this share of an id's variance is zero, but for rounding
_MOST_CELLS = 4_000_000  # cells of A that are worked out at a time, when only some of them are wanted
_DENSE_FROM = 1 / 8  # a root is dense if this share of its cells is filled. A full triangle has a half


@dataclass(frozen=True, eq=False)
class Relationship(ABC):
    """A relationship matrix A, as `inverse_a` and its kin return it. Effects that follow it have covariance V ⊗ A.

    Attributes
    ----------
    ids : pandas.Index
        The ids that it relates, as strings.
    inbreeding : pandas.Series or None
        For a pedigree, each animal's inbreeding coefficient.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.herd()
    >>> A = pyglmm.inverse_a(pedigree)
    >>> fit = pyglmm.fit("weight ~ sex", data, random="animal", ginverse={"animal": A})
    """

    # Inside, the effects are `loadings` times some unknowns x, and a root B makes B x independent. For a pedigree, x is
    # the effects themselves and B x their standardised Mendelian sampling terms. A `SparseRelationship` holds B. A
    # `DenseRelationship` holds the covariance matrix of x, and works B out only if it is asked for.

    ids: pd.Index  # as strings
    inbreeding: pd.Series | None = None  # for a pedigree
    variance: float = 1.0  # a typical diagonal element of A: 1 for a pedigree, and for a tree its mean depth
    loadings: sparse.csr_array | None = None  # for a singular A, several trees, or some of the ids
    known_diagonal: np.ndarray | None = None  # A's diagonal, with NaN where it would have to be solved for
    kind: str = "matrix"  # or "pedigree", "tree", "dominance" or "genomic"
    common: float = 0.0  # the part of `variance` that all the recorded ids share, if A has no base population

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"<Relationship among {len(self.ids)} ids>"

    @property
    def spread(self) -> float:
        """The variance of the effects among individuals, for V = 1. Heritability and default priors rest on it.

        With a base population it is the variance there. Otherwise it is that expected among the ids with records, which
        is their mean diagonal less their mean relationship (Legarra 2016), and is the same for any coding of markers.
        """
        return self.variance - self.common

    def spreads(self, ids: np.ndarray) -> np.ndarray:
        """Give the variance among individuals of each of these ids' kind, for V = 1. It can differ between sexes."""
        return np.full(len(ids), self.spread)

    @property
    def variants(self) -> int:
        """The number of trees that the relationship pools."""
        return 1

    @property
    @abstractmethod
    def is_group(self) -> np.ndarray:
        """For each unknown, whether it is the mean of a genetic group."""

    @property
    @abstractmethod
    def root_entries(self) -> int:
        """How many entries B has. This does not work B out."""

    @property
    @abstractmethod
    def independent(self) -> bool:
        """Whether the covariance matrix of the unknowns is the identity."""

    @abstractmethod
    def root(self, variant: int = 0) -> sparse.csr_array:
        """Give the root B, for one of the trees if there are several. Bᵀ B is the precision matrix of the unknowns."""

    @abstractmethod
    def covariance(self, variant: int, weights: sparse.csr_array) -> np.ndarray:
        """The covariance of the unknowns x with each element of `weights @ x`, given the genetic groups' means."""

    @abstractmethod
    def _solve(self, sources: np.ndarray, variant: int) -> np.ndarray:
        """Solve B x = sources for the unknowns x."""

    @cached_property
    def dense_factor(self) -> np.ndarray:
        """B⁻¹, for a relationship that is `dense`."""
        return np.ascontiguousarray(interruptible(self._solve, np.eye(self.unknowns), 0))

    @property
    def unknowns(self) -> int:
        return len(self.ids) if self.loadings is None else self.loadings.shape[1]

    @property
    def dense(self) -> bool:
        """Whether B is so full that sparse methods gain nothing from it."""
        least = max(_DENSE_FROM * self.unknowns**2, self.unknowns)
        return self.kind not in ("pedigree", "tree") and self.root_entries > least

    @property
    def dense_block(self) -> int:
        """The order of a full block in the inverse of a relationship that is not `dense` as a whole."""
        return 0

    @property
    def precision_entries(self) -> float:
        """About how many entries Bᵀ B has. This inverts nothing dense."""
        every = float(self.unknowns) ** 2
        return every if self.dense else min(float((np.diff(self.root().indptr) ** 2.0).sum()), every)

    @cached_property
    @stage("Inverting the relationship matrix")
    def inverse(self) -> sparse.csc_array:
        """The inverse of the relationship matrix, A⁻¹.

        Returns
        -------
        scipy.sparse.csc_array
            Its rows and columns are in the order of `ids`.

        Examples
        --------
        >>> data, pedigree = pyglmm.datasets.herd()
        >>> pyglmm.inverse_a(pedigree).inverse.shape
        (1500, 1500)
        """
        if self.loadings is None:
            return self.precision()
        if self.variants > 1 or len(self.ids) > self.unknowns:
            reason = "pools several trees" if self.variants > 1 else "is singular"
            raise PyglmmError(f"This relationship {reason}, so it has no one inverse. Pass it whole to fit.")
        every = np.arange(len(self.ids))
        return sparse.csc_array(interruptible(np.linalg.inv, self.between(every, every)))

    def precision(self, variant: int = 0) -> sparse.csc_array:
        """Give the unknowns' precision matrix Bᵀ B. BLAS multiplies a dense root, far faster than a sparse product."""
        root = self.root(variant)
        return interruptible(sparse.csc_array, gram(root.toarray())) if self.dense else sparse.csc_array(root.T @ root)

    def same_as(self, other: "Relationship") -> bool:
        """Whether the two give the same ids the same distribution, to rounding, in whichever form they are held."""
        if self is other:
            return True
        if not self.ids.equals(other.ids) or (self.variants, self.unknowns) != (other.variants, other.unknowns):
            return False
        mine, theirs = self._probe(), other._probe()
        return mine.shape == theirs.shape and bool(np.abs(mine - theirs).max() <= 1e-9 * np.abs(mine).max())

    def _probe(self) -> np.ndarray:
        """Multiply A by a random vector, which tells any two matrices apart, and append the genetic groups' shares."""
        weights = sparse.csr_array(np.random.default_rng(0).standard_normal((1, len(self.ids))) @ self._loadings)
        products = [self._loadings @ self.covariance(variant, weights) for variant in range(self.variants)]
        return np.hstack([*products, self.group_shares()] if self.is_group.any() else products)

    def subset(self, ids: Sequence[Any] | pd.Index) -> Self:
        """Keep the relationships among some of the ids. The others stay among the unknowns, which keeps B sparse."""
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

    def typical_of(self, recorded: np.ndarray) -> Self:
        """A genomic matrix, or one of the user's own, takes `variance` and `common` from the ids that have records."""
        if self.kind not in ("matrix", "genomic") or not len(recorded):
            return self
        if self.known_diagonal is None:
            recorded = self._probes(recorded)
        variance = float(self.entries(recorded, recorded).mean()) or 1.0
        common = 0.0 if self._has_base_population() else self._mean_among(recorded)
        typical = replace(self, variance=variance, common=common if common < (1 - 1e-9) * variance else 0.0)
        vars(typical).update(vars(self) | vars(typical))  # the matrix is the same, so a cached factor still holds
        return typical

    def _has_base_population(self) -> bool:
        """Whether A is like a pedigree's or a tree's: it has a sparse inverse, or unrelated pairs and none below them.

        Products of markers have neither, unless the markers are few. A is then singular, with a very uneven diagonal.
        """
        if self.loadings is None and not self.dense:
            return True
        every = np.arange(len(self.ids))
        probes = self._probes(every)
        block = self.between(every, probes)
        diagonal = block[probes, np.arange(len(probes))]
        if self.unknowns < len(self.ids) and diagonal.max() > 2 * diagonal.min():
            return False
        rounding = _UNRELATED * diagonal
        return bool((block >= -rounding).all() and np.count_nonzero(block <= rounding) >= len(probes))

    def _probes(self, among: np.ndarray) -> np.ndarray:
        """Choose a few of these ids, since each may cost a solve. The choice does not depend on their order."""
        return among[np.argsort(self.ids[among])][:: 1 + len(among) // _MOST_PROBES]

    def _mean_among(self, ids: np.ndarray) -> float:
        weights = sparse.csr_array(self._loadings[ids].mean(axis=0)[None])
        return float((weights @ self.covariance(0, weights)).item())

    def pass_down(self, sources: np.ndarray, variant: int = 0) -> np.ndarray:
        """The effects for which B x is each column of `sources`. A genetic group's own value is its source."""
        return self._loadings @ self._solve(sources, variant)

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A block of A, given the genetic groups' means."""
        block, wanted = np.zeros((len(rows), len(columns))), self._loadings[rows]
        with stage(f"Relationships of {len(columns):,} ids", len(columns)) as progress:
            for batch, covariance in self._in_batches(columns):
                block[:, batch] = wanted @ covariance
                progress.update(covariance.shape[1])
        return block

    def diagonal(self) -> np.ndarray:
        """A's diagonal, with NaN for ids that stand for no individual."""
        every = np.arange(len(self.ids))
        return self.entries(every, every) if self.known_diagonal is None else self.known_diagonal

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give the element of A at each pair of a row and a column."""
        values = np.full(len(rows), np.nan)
        if self.known_diagonal is not None:
            values = np.where(rows == columns, self.known_diagonal[rows], np.nan)
        unknown = np.flatnonzero(np.isnan(values))
        unknown = unknown[np.argsort(columns[unknown], kind="stable")]
        distinct, position = np.unique(columns[unknown], return_inverse=True)
        for batch, covariance in self._in_batches(distinct):
            pairs = slice(*np.searchsorted(position, [batch.start, batch.stop]))
            effects = covariance if self.loadings is None else self.loadings @ covariance
            values[unknown[pairs]] = effects[rows[unknown[pairs]], position[pairs] - batch.start]
        return values

    def group_shares(self) -> pd.DataFrame:
        """The share of each id's genes that comes from each genetic group."""
        groups = np.flatnonzero(self.is_group)
        shares = self.pass_down(indicators(groups, self.unknowns).T.toarray())
        return pd.DataFrame(shares, self.ids, self.ids[groups])

    def _in_batches(self, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The covariance of the unknowns with the effects of these ids, for as many at a time as memory allows."""
        width = max(_MOST_CELLS // max(self.unknowns, len(self.ids)), 1)
        for start in range(0, len(columns), width):
            batch = slice(start, start + width)
            yield batch, self.covariance(0, self._loadings[columns[batch]])

    @cached_property
    def _loadings(self) -> sparse.csr_array:
        return sparse.eye_array(len(self.ids), format="csr") if self.loadings is None else self.loadings
