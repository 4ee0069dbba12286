"""Relationships from markers."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.genotypes import Genotypes, as_genotypes
from pyglmm.io.genotypes.store import chunks
from pyglmm.limits import check_memory
from pyglmm.progress import stage
from pyglmm.relatedness.forms import DenseRelationship
from pyglmm.relatedness.hard_calls import add_products
from pyglmm.relatedness.matrices import NEGLIGIBLE, from_covariance
from pyglmm.relatedness.relationship import Relationship

_FLOAT_COST = 10  # about how many times longer a marker takes as floats than as bits
_BAND = 128  # rows of the matrix that are finished at a time


@stage("Genomic relationships")
def genomic_relationship(genotypes: Any, *, blend: float = 0.01, ploidy: int | None = None) -> Relationship:
    """VanRaden's (2008) first matrix, G = Z Zᵀ / kΣp(1 - p) for a ploidy of k, for GBLUP through `ginverse`.

    Z holds the counts of alleles less their means, which makes G singular, and p is each mean divided by k.

    Parameters
    ----------
    genotypes
        The result of `read_genotypes`, or anything that it reads.
    blend
        The matrix is (1 - blend) G + blend I, so that it has an `inverse`. `fit` takes G itself too, with 0.
    ploidy
        k, for dosages from 0 to k. By default it is that of a VCF file's calls or of `read_genotypes`, and otherwise 2.

    Returns
    -------
    Relationship
        Among all the genotyped ids.

    Examples
    --------
    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> G = pyglmm.genomic_relationship(genotypes)
    >>> fit = pyglmm.fit("height ~ site", data, random="id", ginverse={"id": G})
    >>> fit.heritability().mean().round(2)
    trait
    height    0.51
    dtype: float64
    """
    if not isinstance(blend, int | float) or not 0 <= blend < 1:
        raise PyglmmError(f"blend must be a number from 0 to less than 1, not {blend!r}.")
    genotypes = as_genotypes(genotypes, ploidy=ploidy)
    size = len(genotypes.ids)
    check_memory(
        8 * 3 * size**2, f"The genomic relationships of {size:,} ids", "Use pyglmm.Ridge, which is the same model."
    )
    # Rounding breaks the ties in choosing a singular matrix's unknowns, so with no blend the arithmetic must not vary.
    matrix = vanraden(genotypes, 1 - blend, as_floats=not blend)
    matrix[np.diag_indices(size)] += blend
    ids, diagonal = genotypes.ids.rename(None), matrix.diagonal().copy()
    if blend > 2 * NEGLIGIBLE * diagonal.max():  # no eigenvalue is below `blend`, so the rank is known to be full
        return DenseRelationship(ids, known_diagonal=diagonal, kind="genomic", matrix=matrix)
    return from_covariance(matrix, ids, "genomic")


def vanraden(genotypes: Genotypes, weight: float, as_floats: bool = False) -> np.ndarray:
    """G times `weight`. Whole calls are multiplied as bits, which is faster, unless `as_floats`."""
    ploidy = genotypes.ploidy
    if len(above := genotypes.above(ploidy)):
        raise PyglmmError(
            f"The markers {listing(above)} have dosages above {ploidy}, up to {genotypes.extent[1]:g}. For a "
            "polyploid, give its ploidy, as in genomic_relationship(genotypes, ploidy=4). Write a missing call as NA."
        )
    frequency = genotypes.markers["mean"] / ploidy
    if (bad := (genotypes.ranges[0] < -1e-6) | (frequency >= 1)).any() or frequency.empty:
        raise PyglmmError(
            f"A genomic relationship needs markers that vary, as counts of alleles from 0 to {ploidy}. "
            f"Recode {listing(frequency.index[bad]) or 'the genotypes'}."
        )
    whole = (genotypes.steps == 1) & (genotypes.codes.max(axis=1) <= 2)  # a missing call has a higher code
    return _centred_products(genotypes, whole & (not as_floats), weight / (ploidy * frequency @ (1 - frequency)))


def _centred_products(genotypes: Genotypes, whole: np.ndarray, weight: float) -> np.ndarray:
    """Z Zᵀ times `weight`.

    The `whole` markers, whose calls are all 0, 1 or 2, are multiplied as whole numbers, and centring their products by
    row and by column then takes out their means. The others are centred first, and multiplied as floats.
    """
    size = len(genotypes.ids)
    calls, others, matrix = np.flatnonzero(whole), np.flatnonzero(~whole), np.zeros((size, size))
    with stage(f"Genomic relationships of {size:,} ids", len(calls) + _FLOAT_COST * len(others)) as progress:
        add_products(genotypes.codes, calls, matrix, progress)
        matrix *= weight
        means = (matrix.sum(axis=0) + matrix.sum(axis=1) - matrix.diagonal()) / size
        for chunk in chunks(len(others), size):
            block = genotypes.centred(others[chunk])
            matrix = blas.dsyrk(weight, block.T, beta=1.0, c=matrix.T, overwrite_c=True).T
            progress.update(_FLOAT_COST * len(block))
        _centre_and_mirror(matrix, means - means.mean() / 2)
    return matrix


def _centre_and_mirror(matrix: np.ndarray, shifts: np.ndarray) -> None:
    """Take the shifts of its row and its column from each entry of the lower triangle, and copy that to the upper."""
    for start in range(0, len(matrix), _BAND):
        band = slice(start, start + _BAND)
        matrix[band, : band.stop] -= shifts[band, None] + shifts[: band.stop]
        matrix[:start, band] = matrix[band, :start].T
        matrix[band, band] = np.tril(matrix[band, band]) + np.tril(matrix[band, band], -1).T
