"""Samplers hold γ in place of β = centre + basis γ, so a large mean or uncentred covariate costs no precision."""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from pyglmm.errors import PyglmmError
from pyglmm.model.model import FixedEffects

_COLLINEAR = 0.03  # the share of a column's length that the earlier ones leave


def rebase(fixed: FixedEffects, target: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The centre is a weighted least-squares fit to `target`.

    The basis replaces each nearly collinear column by what the earlier ones leave of it. The rest stay as sparse as
    they are.
    """
    count = len(fixed.names)
    if not count:
        return np.zeros(0), sparse.csr_array((0, 0))
    weighted = fixed.design.T @ sparse.diags_array(weights)
    gram = (weighted @ fixed.design + fixed.root.T @ fixed.root).toarray()
    length = np.sqrt(np.diag(gram))
    gram /= np.outer(length, length)
    try:
        lower = np.linalg.cholesky(gram + 1e-14 * count * np.eye(count))
    except np.linalg.LinAlgError:
        raise PyglmmError(
            "The fixed effects are too nearly collinear. Centre the covariates, or remove some."
        ) from None
    centre = fixed.mean + cho_solve((lower, True), weighted @ (target - fixed.design @ fixed.mean) / length) / length
    basis = np.eye(count)
    for j in np.flatnonzero(np.diag(lower) < _COLLINEAR):
        slopes = cho_solve((lower[:j, :j], True), gram[:j, j])
        basis[:j, j] = -np.where(np.abs(slopes) > 0.1 * lower[j, j], slopes, 0) * length[j] / length[:j]
    return centre, sparse.csr_array(basis)
