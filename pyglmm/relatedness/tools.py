"""Pruning a pedigree, and simulating breeding values down a pedigree or tree."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids, locate
from pyglmm.io.pedigrees import as_pedigree
from pyglmm.progress import stage
from pyglmm.relatedness.additive import inverse_a
from pyglmm.relatedness.pedigree import generations, with_unnamed_dams


@stage("Pruning the pedigree")
def prune_ped(pedigree: Any, keep: Sequence[Any], make_base: bool = False) -> pd.DataFrame:
    """Cut a pedigree down to some animals and their ancestors. The relationships among those animals do not change.

    Parameters
    ----------
    pedigree
        A frame of id, dam and sire, or the path of one.
    keep
        The ids of the animals that are wanted, such as those with records.
    make_base
        Whether to remove, from the oldest down, each founder that is not in `keep` and has only one offspring.

    Returns
    -------
    pandas.DataFrame
        The rows that remain, in the pedigree's order.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> pyglmm.prune_ped(pedigree, keep=["chick1", "chick2"])["id"].tolist()
    ['dam1', 'sire1', 'chick1', 'chick2']
    """
    frame = as_pedigree(pedigree, named=True)
    ids, dams, sires = with_unnamed_dams(frame)
    wanted = pd.unique(as_ids(list(keep)))
    found = locate(wanted, ids[: len(frame)])
    if (found < 0).any():
        raise PyglmmError(f"keep has ids that are not in the pedigree: {listing(wanted[found < 0])}.")
    generation = generations(dams, sires, ids)
    cohorts = [np.flatnonzero(generation == number) for number in range(1, generation.max() + 1)]
    kept = np.zeros(len(ids) + 1, bool)  # the last place is that of an unknown parent
    kept[found] = True
    asked = kept.copy()
    for cohort in reversed(cohorts):
        animals = cohort[kept[cohort]]
        kept[dams[animals]] = kept[sires[animals]] = True
    kept[-1] = False
    offspring = np.bincount(np.concatenate([dams[kept[:-1]], sires[kept[:-1]]]) % len(kept), minlength=len(kept))
    for cohort in cohorts if make_base else []:
        kept[cohort] &= asked[cohort] | kept[dams[cohort]] | kept[sires[cohort]] | (offspring[cohort] > 1)
    remaining = kept[: len(frame)]
    return frame.where(frame.isin(frame["id"][remaining].tolist()), None)[remaining].reset_index(drop=True)


@stage("Simulating breeding values")
def rbv(
    pedigree: Any,
    G: Any,
    nodes: str | Sequence[Any] = "ALL",
    scale: bool = True,
    ggroups: Sequence[Any] | None = None,
    gmeans: Mapping[Any, Any] | None = None,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate breeding values down a pedigree or a tree, with covariance G ⊗ A.

    Parameters
    ----------
    pedigree
        A pedigree or a tree, or the path of either.
    G
        The genetic variance, or the covariance matrix of several traits. The columns of a frame name the traits.
    nodes, scale
        As for `inverse_a`.
    ggroups
        A genetic group for each row of a pedigree.
    gmeans
        A dict from each group to its means. An unknown parent has the means of its offspring's group.
    seed
        A number or a NumPy generator, which makes the simulation repeatable.

    Returns
    -------
    pandas.DataFrame
        A row for each id, and a column for each trait.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.herd()
    >>> values = pyglmm.rbv(pedigree, G=[[1.0, 0.5], [0.5, 2.0]], seed=1)
    >>> values.shape
    (1500, 2)
    """
    relationship = inverse_a(pedigree, nodes=nodes, scale=scale)
    if relationship.variants > 1:
        raise PyglmmError("rbv simulates down one tree. Call it for each.")
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.asarray(G, float)))
    except (TypeError, ValueError):
        raise PyglmmError("G must be a positive variance, or a positive definite covariance matrix.") from None
    steps = relationship.root()
    sources = np.random.default_rng(seed).standard_normal((steps.shape[0], len(root))) @ root.T
    if ggroups is not None or gmeans is not None:
        if ggroups is None or relationship.inbreeding is None or len(ggroups) != len(sources):
            raise PyglmmError("ggroups needs a pedigree in which every parent has a row, and a group for each row.")
        if absent := [group for group in dict.fromkeys(ggroups) if group not in (gmeans or {})]:
            raise PyglmmError(f"gmeans must be a dict from each group to its means, and lacks {listing(absent)}.")
        means = np.array([np.broadcast_to((gmeans or {})[group], len(root)) for group in ggroups])
        sources += steps.sum(axis=1)[:, None] * means  # a row's sum is its unknown parents' share
    values = relationship.pass_down(sources)
    return pd.DataFrame(values, relationship.ids.rename("id"), G.columns if isinstance(G, pd.DataFrame) else None)
