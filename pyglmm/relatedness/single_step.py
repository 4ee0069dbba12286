"""A pedigree and the genotypes of some of its animals, in one relationship."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn, with_nearest
from pyglmm.io.genotypes import as_genotypes
from pyglmm.io.ids import locate
from pyglmm.io.pedigrees import as_pedigree
from pyglmm.limits import check_memory
from pyglmm.progress import stage
from pyglmm.relatedness.additive import group_labels
from pyglmm.relatedness.combined import CombinedRelationship, factorise
from pyglmm.relatedness.genomic import vanraden
from pyglmm.relatedness.parentage import compare_with_parents
from pyglmm.relatedness.pedigree import from_pedigree
from pyglmm.relatedness.relationship import Relationship


@stage("Single-step relationships")
def single_step(
    pedigree: Any,
    genotypes: Any,
    blend: float = 0.05,
    tune: bool = True,
    *,
    groups: Sequence[Any] = (),
    ploidy: int | None = None,
    tolerance: float = 0.01,
) -> CombinedRelationship:
    """The relationship H of single-step GBLUP, for `ginverse`. H⁻¹ is A⁻¹, plus G⁻¹ - A₂₂⁻¹ among the genotyped.

    Parameters
    ----------
    pedigree
        A frame of id, dam and sire, or the path of one.
    genotypes
        The result of `read_genotypes`, or anything that it reads.
    blend
        VanRaden's G is replaced by (1 - blend) G + blend A₂₂, where A₂₂ is the pedigree's matrix of the genotyped.
    tune
        Whether G is then replaced by the a + b G that has the mean diagonal and the mean off-diagonal of A₂₂.
    groups
        The genetic groups, as for `inverse_a`. H is then the covariance of the departures from the groups' means.
    ploidy
        As for `genomic_relationship`.
    tolerance
        The share of markers at which a parent and its offspring may be opposing homozygotes, by errors of genotyping.

    Returns
    -------
    Relationship
        Among all the animals. Its `added` lists the genotyped ids that the pedigree lacked, which count as founders.
        Its `conflicts` is a frame of the parents that the genotypes contradict: the offspring's `id`, the `role`, the
        `parent`, the numbers of markers `opposed` and `compared`, and their `share`. Those links are kept.

    Examples
    --------
    The last three of these five animals are genotyped, at four markers.

    >>> import pandas as pd
    >>> pedigree = pd.DataFrame({"id": [1, 2, 3, 4, 5], "dam": [0, 0, 1, 1, 0], "sire": [0, 0, 2, 2, 2]})
    >>> genotypes = pd.DataFrame([[3, 0, 1, 2, 1], [4, 1, 1, 2, 0], [5, 2, 0, 1, 1]], columns=["id", *"abcd"])
    >>> pyglmm.single_step(pedigree, genotypes)
    <Relationship among 5 ids, 3 of them genotyped>

    Pass the result to `pyglmm.fit` as `ginverse={"animal": ...}`, with no `pedigree`.
    """
    for name, value in {"blend": blend, "tolerance": tolerance}.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
            raise PyglmmError(f"{name} must be a number from 0 to 1, not {value!r}.")
    if not isinstance(tune, bool | np.bool_):
        raise PyglmmError(f"tune must be True or False, not {tune!r}.")
    if isinstance(pedigree, Relationship):
        raise PyglmmError("single_step needs the pedigree itself, as a frame or a path. Give it any groups as groups=.")
    labels = group_labels(groups)
    frame, genotypes = as_pedigree(pedigree, labels), as_genotypes(genotypes, ploidy=ploidy)
    count = len(genotypes.ids)
    what = f"The single-step relationships of {count:,} genotyped animals"
    check_memory(8 * 5 * count**2, what, "Leave out the genotypes of old animals that have no records or offspring.")
    frame, ids, added = _with_genotyped(frame, genotypes.ids, labels)
    additive, pairs = from_pedigree(frame, labels), compare_with_parents(frame, genotypes, ids)
    worst_first = pairs.sort_values("share", ascending=False, kind="stable", ignore_index=True)
    conflicts = worst_first[worst_first["share"] > tolerance]
    _warn_of_conflicts(conflicts, len(pairs), tolerance)

    places = additive.ids.get_indexer(ids)
    order = np.argsort(places)
    matrix = vanraden(genotypes, 1 - blend)[np.ix_(order, order)]
    del genotypes
    expected = additive.between(places[order], places[order])
    _blend_and_tune(matrix, expected, blend, tune)
    factorise(matrix)  # so that a singular G is refused here, and not in a fit
    related = CombinedRelationship(
        additive.ids,
        additive.inbreeding,
        kind="pedigree",
        additive=additive,
        genotyped=places[order],
        matrix=matrix,
        added=added,
        conflicts=conflicts,
    )
    return related.knowing(expected)


def _with_genotyped(
    pedigree: pd.DataFrame, ids: pd.Index, groups: list[str]
) -> tuple[pd.DataFrame, pd.Index, pd.Index]:
    """The pedigree with a row for every genotyped id, those ids as it spells them, and the ones that it lacked."""
    known = pd.Index(pedigree["id"], dtype=object)
    found = locate(ids.to_numpy(), known)
    if (found < 0).all():
        raise PyglmmError(
            f"No genotyped id is in the pedigree. The genotypes have {listing(ids, 3)}, and the pedigree has "
            f"{listing(known, 3)}. Spell them alike."
        )
    added = pd.Index(ids[found < 0], dtype=object, name="id")
    if added.isin(groups).any():
        raise PyglmmError(f"The genetic groups {listing(added[added.isin(groups)])} have genotypes. Check the labels.")
    if len(added):
        warn(
            f"Genotyped ids that are not in the pedigree were added as founders ({len(added):,} of {len(ids):,}): "
            f"{with_nearest(added.tolist(), known.tolist(), 5)}. The result's `added` lists them all."
        )
        founders = pd.DataFrame(dict.fromkeys(pedigree) | {"id": added.to_numpy()}, dtype=object)
        pedigree = pd.concat([pedigree, founders], ignore_index=True)
    return pedigree, pd.Index(np.where(found < 0, ids, known[found]), dtype=object), added


def _warn_of_conflicts(conflicts: pd.DataFrame, checked: int, tolerance: float) -> None:
    if len(conflicts):
        worst = [
            f"{link.parent!r} as the {link.role} of {link.id!r} ({link.opposed:,} of {link.compared:,})"
            for link in conflicts[:5].itertuples()
        ]
        warn(
            f"The genotypes contradict {len(conflicts):,} of the {checked:,} parents that could be checked, by "
            f"opposing homozygotes at more than {100 * tolerance:g}% of the markers: {', '.join(worst)}. The result's "
            "`conflicts` lists them all. They were kept: correct them, make them unknown, or remove the wrong samples."
        )


def _blend_and_tune(matrix: np.ndarray, expected: np.ndarray, blend: float, tune: bool) -> None:
    """Turn (1 - blend) G into the final G in place, given A₂₂."""
    matrix += blend * expected
    if tune:
        # To match the mean diagonal and the mean of the whole is to match the mean off-diagonal too.
        matrix *= (expected.diagonal().mean() - expected.mean()) / (matrix.diagonal().mean() - matrix.mean())
        matrix += expected.mean() - matrix.mean()
