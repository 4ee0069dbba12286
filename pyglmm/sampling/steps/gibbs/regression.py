"""Weighted cross-products of a few vectors over the records, for steps that regress the residuals on them."""

import numpy as np

from pyglmm.compiled import Matrix, Struct, kernel, scratch, view
from pyglmm.latent.state import Group, State, gather
from pyglmm.linalg.dense import add_scaled, copy, multiply, outer, whitener


class Regression(Struct):
    """The vectors of one regression. Missing records are integrated out, so they must be imputed afterwards."""

    shares: Matrix  # the caller fills each row but the last, which is for the residuals
    whitened: Matrix

    @classmethod
    def of(cls, state: State, rows: int) -> "Regression":
        return cls(shares=np.zeros((rows + 1, len(state.latent))), whitened=np.zeros((rows + 1, len(state.latent))))

    def first(self, rows: int) -> "Regression":
        """Give a regression on fewer vectors that uses the same memory."""
        return Regression(shares=self.shares[: rows + 1], whitened=self.whitened[: rows + 1])


@kernel
def whiten(state: State, regression: Regression) -> None:
    residuals = regression.shares[len(regression.shares) - 1]
    copy(state.latent, residuals)
    add_scaled(-1.0, state.predictor, residuals)
    for group in state.groups:
        _whiten_group(regression, group)


@kernel
def _whiten_group(regression: Regression, group: Group) -> None:
    shape = group.seen, group.latent.shape[1]
    root = scratch((group.seen, group.seen))
    gather(group, 0, root)
    whitener(root, root)
    for i in range(len(regression.shares)):
        multiply(root, view(regression.shares[i], group.start, shape), view(regression.whitened[i], group.start, shape))


@kernel
def cross_products(state: State, regression: Regression, out: Matrix) -> None:
    whiten(state, regression)
    outer(regression.whitened, out)
