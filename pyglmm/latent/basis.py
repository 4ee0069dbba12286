"""Samplers hold γ in place of β = centre + basis γ, so a large mean or uncentred covariate costs no precision."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from pyglmm.errors import PyglmmError
from pyglmm.linalg.bordered import Bordered
from pyglmm.model.families.base import Kind
from pyglmm.model.model import FixedEffects, Model

_COLLINEAR = 0.03  # a column is nearly collinear if the earlier ones leave less than this share of its length


@dataclass(frozen=True, eq=False)
class Basis:
    """β = centre + matrix γ. Chains store γ, so their draws mean nothing without the basis that they were made in."""

    centre: np.ndarray
    matrix: sparse.csr_array

    @classmethod
    def identity(cls, count: int) -> "Basis":
        return cls(np.zeros(count), sparse.eye_array(count, format="csr"))


def choose_basis(model: Model) -> Basis:
    """Choose a basis that is centred on the starting values and keeps the design sparse. Any gives one posterior."""
    fixed, responses = model.fixed, model.responses
    if model.variation or not fixed.names:  # the columns of a design that varies must stay as they are
        return Basis.identity(len(fixed.names))
    return _rebase(fixed, responses.start - model.offset, (responses.kind != Kind.MISSING) / responses.scale**2)


def _rebase(fixed: FixedEffects, target: np.ndarray, weights: np.ndarray) -> Basis:
    """Make a basis whose centre is a weighted least-squares fit to `target`.

    The basis replaces each nearly collinear column by what the earlier ones leave of it. The rest stay as sparse as
    they are.
    """
    count = len(fixed.names)
    weighted = fixed.design.T @ sparse.diags_array(weights)
    products = weighted @ fixed.design + fixed.root.T @ fixed.root
    length = np.sqrt(products.diagonal())
    gram = Bordered(sparse.diags_array(1 / length) @ products @ sparse.diags_array(1 / length))
    try:
        lower = np.linalg.cholesky(gram.schur + 1e-14 * len(gram.rest) * np.eye(len(gram.rest)))
    except np.linalg.LinAlgError:
        raise PyglmmError(
            "The fixed effects are too nearly collinear. Centre the covariates, or remove some."
        ) from None
    rhs = weighted @ (target - fixed.design @ fixed.mean) / length
    centre = fixed.mean + gram.complete(cho_solve((lower, True), gram.reduce(rhs)), rhs) / length
    basis = sparse.eye_array(count, format="csr")
    for j in np.flatnonzero(np.diag(lower) < _COLLINEAR).tolist():
        rest, column = np.eye(1, len(lower), j)[0], gram.rest[j]
        rest[:j] = -cho_solve((lower[:j, :j], True), gram.schur[:j, j])
        slopes = gram.complete(rest)
        rows = np.flatnonzero((np.abs(slopes) > 0.1 * lower[j, j]) & (np.arange(count) != column))
        basis += sparse.csr_array(
            (slopes[rows] * length[column] / length[rows], (rows, 0 * rows + column)), basis.shape
        )
    return Basis(centre, basis)
