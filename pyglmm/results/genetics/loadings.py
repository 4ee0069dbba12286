"""The loadings and specific variances of a factor-analytic term, from the draws of Σ = Λ Λᵀ + diag(ψ).

Off its diagonal, Σ is exactly Λ Λᵀ. So for three disjoint sets of rows A, B and C, of which the last two have at least
as many rows as there are factors, the block of Λ Λᵀ among A is Σ[A, B] Σ[C, B]⁺ Σ[C, A]. No loadings need be stored.
"""

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.model.covariances.factors import Factored
from pyglmm.results.genetics.matrices import column_labels, term_matrices
from pyglmm.results.posterior import Posterior


def loadings(posterior: Posterior, name: str | None) -> pd.DataFrame:
    """Return draws with a column for each factor, or "specific", and each of the term's columns."""
    model = posterior.model
    factored = [term for term in model.terms if isinstance(term.components[0].prior, Factored)]
    term = factored[0] if name is None and len(factored) == 1 else posterior.structured(name)
    if not isinstance(prior := term.components[0].prior, Factored):
        raise PyglmmError(f"{term.label} has no loadings. Name a term such as fa(trait, 2):{term.group}.")
    if prior.size <= 2 * prior.factors:
        raise PyglmmError(
            f"In {term.label}, different loadings give the same covariances, since {prior.factors} factors need at "
            f"least {2 * prior.factors + 1} columns and it has {prior.size}. Use fewer factors, or report covariance()."
        )
    values, specific = decompose(term_matrices(posterior, term), prior.factors)
    names = [*(f"factor{j + 1}" for j in range(prior.factors)), "specific"]
    table = np.concatenate([aligned(values).mT, specific[:, None]], axis=1)
    columns = pd.MultiIndex.from_product([names, column_labels(model, term)])
    return posterior.frame(table.reshape(len(table), -1), columns)


def decompose(matrices: np.ndarray, factors: int) -> tuple[np.ndarray, np.ndarray]:
    """Split each matrix into loadings, in some rotation, and specific variances."""
    size, sd = matrices.shape[1], np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    common, rows = matrices / sd[:, :, None] / sd[:, None], np.arange(size)
    for block in np.array_split(rows, -(-size // min(size - 2 * factors, -(-size // 3)))):
        rest = np.setdiff1d(rows, block)
        first, second = rest[::2], rest[1::2]
        u, singular, vt = np.linalg.svd(common[:, second[:, None], first], full_matrices=False)
        left = common[:, block[:, None], first] @ vt[:, :factors].mT
        right = common[:, block[:, None], second] @ u[..., :factors]
        common[:, block, block] = (left * right / singular[:, None, :factors].clip(1e-14)).sum(axis=2).clip(0, 1)
    values, vectors = np.linalg.eigh(common)
    roots = vectors[..., -factors:] * np.sqrt(values[:, None, -factors:].clip(0))
    return sd[:, :, None] * roots, sd**2 * (1 - common[:, rows, rows])


def aligned(draws: np.ndarray) -> np.ndarray:
    """Rotate each draw as near as it will go to the principal axes of the mean of Λ Λᵀ (orthogonal Procrustes).

    The first factor then explains most, and each factor's loadings have a positive sum.
    """
    values, vectors = np.linalg.eigh(np.einsum("dik,djk->ij", draws, draws) / len(draws))
    reference = (vectors * np.sqrt(values.clip(0)))[:, : -draws.shape[2] - 1 : -1]
    u, _, vt = np.linalg.svd(draws.mT @ (reference * np.where(reference.sum(axis=0) < 0, -1, 1)))
    return draws @ u @ vt
