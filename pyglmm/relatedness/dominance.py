"""Dominance relationships: an animal's deviation is half the effect of its pair of parents, plus a part of its own."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, warn, whole_number
from pyglmm.io.pedigrees import as_pedigree
from pyglmm.linalg.factors import inverse_of_lower
from pyglmm.linalg.sparse import indicators
from pyglmm.progress import interruptible, stage
from pyglmm.relatedness import pedigree as additive
from pyglmm.relatedness.forms import SparseRelationship
from pyglmm.relatedness.relationship import Relationship
from pyglmm.relatedness.subclasses import Lineage, Subclasses, trace

_MOST_DIRECT = 2000  # families whose covariance matrix may be inverted as it is
_PAIRS_PER_FAMILY = 25  # pairs of ancestors that are looked at before the search is cut short
_LEAST_LEFT = 1e-6  # the least share of an animal's dominance variance that its pair of parents may leave


@stage("Dominance relationships")
def dominance(pedigree: Any, *, generations: int | None = None) -> Relationship:
    """Work out the dominance relationships of a pedigree without inbreeding, for `ginverse`.

    D has a unit diagonal, and between animals with parents (s, d) and (s', d') it is (Aₛₛ'A_dd' + Aₛd'A_dₛ') / 4. Its
    inverse is kept sparse by an effect for each pair of parents. So `ids` lists the animals and then those pairs, and D
    is the leading block of the inverse of `inverse`.

    Parameters
    ----------
    pedigree
        A frame of id, dam and sire, or the path of one.
    generations
        How far behind the parents to look for ties between families: 0 for full sibs alone, 1 for double first cousins
        too. By default there is no limit, unless the pedigree is so large and deep that D's inverse would not be
        sparse. A warning then gives the limit that was taken.

    Returns
    -------
    Relationship
        It relates the animals, and the pairs of their parents.

    Examples
    --------
    The dominance term needs a column of its own. Here `dom` is a copy of `animal`. A warning recalls that inbreeding is
    assumed to be absent.

    >>> data, pedigree = pyglmm.datasets.factorial()
    >>> D = pyglmm.dominance(pedigree)
    >>> fit = pyglmm.fit("y ~ 1", data, pedigree, random="animal + dom", ginverse={"dom": D})
    >>> list(fit.VCV)
    ['animal', 'dom', 'units']
    """
    generations = whole_number(generations, "generations", 0)
    frame = as_pedigree(pedigree)
    if "mgs" in frame:
        warn("Dominance relationships need both parents, so the maternal grandsires of unknown dams were left out.")
        frame = frame.drop(columns="mgs")
    related, (ids, dams, sires) = additive.from_pedigree(frame), additive.parent_places(frame)
    diagonal, bred = related.diagonal(), (dams >= 0) & (sires >= 0)
    if not bred.any():
        raise PyglmmError("No animal in the pedigree has two known parents, so none has a dominance relationship.")
    left = np.where(bred, 1 - diagonal[dams] * diagonal[sires] / 4 - (diagonal - 1) ** 2, 1)
    if (left < _LEAST_LEFT).any():
        raise PyglmmError(
            f"{listing(ids[left < _LEAST_LEFT])} are too inbred for the dominance relationships of a pedigree, "
            "which assume no inbreeding. Remove them, or pass your own matrix through pyglmm.relationship."
        )
    _warn_of_inbreeding(diagonal - 1)

    mendelian = related.roots[0].diagonal() ** -2
    lineage = Lineage(np.array([dams, sires]), additive.generations(dams, sires, ids), diagonal, mendelian)
    family = np.full(len(ids), -1)
    families, family[bred] = np.unique(lineage.key(dams[bred], sires[bred]), return_inverse=True)
    pairs = _subclasses(lineage, related, families, generations)

    scale = sparse.diags_array(left**-0.5)
    blocks = [[scale, scale @ indicators(family, len(pairs.keys)) / -2], [None, pairs.root]]
    first, second = (ids[side] for side in np.divmod(pairs.keys, len(ids)))
    labels = ids.append(pd.Index([f"{i} × {j}" for i, j in zip(first, second, strict=True)], dtype=object))
    if labels.has_duplicates:
        raise PyglmmError(f"{listing(labels[labels.duplicated()])} would name two things. Take ' × ' out of the ids.")
    return SparseRelationship(
        labels,
        related.inbreeding,
        known_diagonal=np.append(np.ones(len(ids)), np.full(len(pairs.keys), np.nan)),
        kind="dominance",
        roots=(sparse.block_array(blocks, format="csr"),),
    )


def _warn_of_inbreeding(inbreeding: np.ndarray) -> None:
    found = (
        f"{np.count_nonzero(inbreeding)} animals here are inbred, up to F = {inbreeding.max():.3g}: fit inbreeding as "
        "a covariate, and read the dominance variance as approximate"
        if inbreeding.any()
        else "This pedigree shows none, but its founders must be unrelated and not inbred too"
    )
    warn(f"Dominance relationships assume no inbreeding. {found}.")


def _subclasses(lineage: Lineage, related: Relationship, families: np.ndarray, generations: int | None) -> Subclasses:
    most, whole = _PAIRS_PER_FAMILY * max(len(families), _MOST_DIRECT), int(lineage.generation.max())
    if generations is not None:
        if found := trace(lineage, families, min(generations, whole), 10 * most):
            return found
        raise PyglmmError(f"generations = {generations} takes more than {10 * most:,} pairs of ancestors. Lower it.")
    found = trace(lineage, families, whole, most)
    if len(families) <= _MOST_DIRECT and (not found or len(found.keys) > 2 * len(families)):
        return _direct(related, families)
    if found:
        return found
    depth, found = next((n, found) for n in (3, 2, 1, 0) if (found := trace(lineage, families, n, most)))
    warn(
        f"This pedigree is too large and deep for a sparse, exact D. Ties between families were traced {depth} "
        f"generation{'s' * (depth != 1)} behind the parents, and older ones left out. Set generations= to choose."
    )
    return found


def _direct(related: Relationship, families: np.ndarray) -> Subclasses:
    """Invert the families' covariance matrix as it is.

    That suits a small closed population, where nearly every pair of ancestors is a tie and such pairs far outnumber the
    families.
    """
    parents, sides = np.unique(np.divmod(families, len(related.ids)), return_inverse=True)
    (s, d), a = sides.reshape(2, -1), related.between(parents, parents)
    covariance = a[np.ix_(s, s)] * a[np.ix_(d, d)] + a[np.ix_(s, d)] * a[np.ix_(d, s)]
    return Subclasses(families, sparse.csr_array(inverse_of_lower(interruptible(np.linalg.cholesky, covariance))))
