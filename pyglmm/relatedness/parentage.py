"""Holding a pedigree's parents against the genotypes."""

import numpy as np
import pandas as pd

from pyglmm.io.genotypes import Genotypes
from pyglmm.io.genotypes.store import ABSENT, chunks
from pyglmm.progress import stage


def compare_with_parents(pedigree: pd.DataFrame, genotypes: Genotypes, ids: pd.Index) -> pd.DataFrame:
    """A row for each link between two genotyped animals. `ids` are the genotypes', in the pedigree's spelling."""
    links = pedigree.melt("id", ["dam", "sire"], var_name="role", value_name="parent")
    links = links[links["id"].isin(ids) & links["parent"].isin(ids)].reset_index(drop=True)
    opposed, compared = _count_opposed(genotypes, ids.get_indexer(links["id"]), ids.get_indexer(links["parent"]))
    return links.assign(opposed=opposed, compared=compared, share=opposed / np.maximum(compared, 1))


def _count_opposed(genotypes: Genotypes, offspring: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the markers at which one cannot be the other's parent, and those at which both were called.

    A parent gives half of the alleles, so the two dosages differ by at most half the ploidy. In a diploid, only
    opposing homozygotes differ by more. Half an allele is allowed for imputed dosages.
    """
    opposed, compared = np.zeros((2, len(offspring)), int)
    widest = ((genotypes.ploidy + 1) / 2 / genotypes.steps).clip(max=ABSENT).astype(np.uint8)
    with stage(f"Checking {len(offspring):,} parents against the genotypes", len(widest)) as progress:
        for chunk in chunks(len(widest), len(offspring)):
            first, second = (genotypes.codes[chunk].take(side, axis=1) for side in (offspring, parents))
            high = np.maximum(first, second)
            called = high != ABSENT
            opposed += (called & (high - np.minimum(first, second) > widest[chunk, None])).sum(axis=0, dtype=np.int32)
            compared += called.sum(axis=0, dtype=np.int32)
            progress.update(len(high))
    return opposed, compared
