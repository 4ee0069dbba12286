"""Release 0.1's centre and basis of the fixed effects, in which its chains stored them."""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from pyglmm.latent.basis import Basis
from pyglmm.linalg.bordered import Bordered
from pyglmm.model.model import Model
from pyglmm.storage.format1.scales import Scales


def old_basis(model: Model, scales: Scales) -> Basis:
    """The centre was a weighted least-squares fit to the starting values.

    A column of which the earlier ones left less than 3% was replaced by what they left.
    """
    design, mean, root = model.fixed.design, model.fixed.mean, model.fixed.root
    if model.variation or not len(mean):
        return Basis.identity(len(mean))
    weighted = design.T @ sparse.diags_array(scales.seen / scales.sd**2)
    precision = weighted @ design + root.T @ root
    norms = np.sqrt(precision.diagonal())
    unit = Bordered(sparse.diags_array(1 / norms) @ precision @ sparse.diags_array(1 / norms))
    size = len(unit.rest)
    factor = np.linalg.cholesky(unit.schur + 1e-14 * size * np.eye(size))
    score = weighted @ (scales.start - model.offset - design @ mean) / norms
    centre = mean + unit.complete(cho_solve((factor, True), unit.reduce(score)), score) / norms

    matrix = sparse.eye_array(len(mean), format="lil")
    for j in np.flatnonzero(factor.diagonal() < 0.03):
        regression = cho_solve((factor[:j, :j], True), unit.schur[:j, j])
        column, replaced = unit.complete(np.r_[-regression, 1, np.zeros(size - j - 1)]), unit.rest[j]
        large = np.flatnonzero(np.abs(column) > 0.1 * factor[j, j])
        matrix[large, replaced] = column[large] * norms[replaced] / norms[large]
    return Basis(centre, sparse.csr_array(matrix))
