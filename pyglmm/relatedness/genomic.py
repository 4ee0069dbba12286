"""Relationships from markers."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.genotypes import as_genotypes
from pyglmm.limits import check_memory
from pyglmm.relatedness.matrices import relationship
from pyglmm.relatedness.relationship import Relationship


def genomic_relationship(genotypes: Any, *, blend: float = 0.01) -> Relationship:
    """VanRaden's (2008) first matrix, G = Z Zᵀ / 2Σp(1 - p), for GBLUP through `ginverse`.

    Z holds the counts of alleles less their means, which makes G singular.

    Parameters
    ----------
    genotypes
        The result of `read_genotypes`, or anything that it reads.
    blend
        The matrix is (1 - blend) G + blend I, so that it has an `inverse`. `fit` takes G itself too, with 0.
    """
    if not isinstance(blend, int | float) or not 0 <= blend < 1:
        raise PyglmmError(f"blend must be a number from 0 to less than 1, not {blend!r}.")
    genotypes = as_genotypes(genotypes)
    size, frequency = len(genotypes.ids), genotypes.markers["mean"] / 2
    negative = 2 * frequency - genotypes.centres * genotypes.steps < -1e-6
    if (bad := negative | (frequency >= 1)).any() or frequency.empty:
        raise PyglmmError(
            "genomic_relationship needs markers that vary, as counts of alleles from 0 to 2. "
            f"Recode {listing(frequency.index[bad]) or 'the genotypes'}."
        )
    check_memory(
        8 * 8 * size**2, f"The genomic relationships of {size:,} ids", "Use pyglmm.Ridge, which is the same model."
    )
    upper = np.zeros((size, size), order="F")
    weight = (1 - blend) / (2 * frequency @ (1 - frequency))
    for own in genotypes.chunks():
        upper = blas.dsyrk(weight, genotypes.centred(own).T, beta=1.0, c=upper, overwrite_c=True)
    matrix = upper + np.triu(upper, 1).T + blend * np.eye(size)
    return replace(relationship(matrix, genotypes.ids), kind="genomic")
