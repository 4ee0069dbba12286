"""Which effects are integrated out, their prior, and what the others add to the linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.latent.layout import Layout
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import indicators
from pyglmm.model.model import Component, Model


@dataclass(frozen=True, eq=False)
class IntegratedEffects:
    """Their prior precision P is linear in the inverses of the model's matrices, which are laid out as those are."""

    layout: Layout
    unknowns: np.ndarray  # their places in θ
    given: np.ndarray  # those of the others
    given_design: sparse.csr_array  # records × the others
    shift: np.ndarray  # P times the prior's mean
    squares: float  # and that times the mean again

    @classmethod
    def all(cls, layout: Layout) -> "IntegratedEffects":
        fixed, order = layout.model.fixed, layout.design.shape[1]
        mean = fixed.root @ (fixed.mean - layout.centre)
        shift = np.pad(layout.prior_shift, (0, order - len(layout.centre)))
        return cls(layout, np.arange(order), np.arange(0), layout.design[:, :0], shift, float(mean @ mean))

    @classmethod
    def random(cls, layout: Layout) -> "IntegratedEffects":
        """The fixed effects are given. So are the means of genetic groups, which are fixed effects too."""
        model, fixed = layout.model, len(layout.centre)
        given, designs = [np.arange(fixed)], [layout.design[:, :fixed]]
        for component in with_groups(model):
            own = model.effect_slices[component]
            groups, shares = _group_shares(component, layout.variant)
            given.append(own.start + (component.levels * np.arange(component.size)[:, None] + groups).ravel())
            designs.append(layout.design[:, own] @ sparse.block_diag([shares] * component.size))
        unknowns = np.setdiff1d(np.arange(layout.design.shape[1]), places := np.concatenate(given))
        return cls(layout, unknowns, places, sparse.hstack(designs, format="csr"), np.zeros(len(unknowns)), 0.0)

    def offset(self, values: np.ndarray) -> np.ndarray:
        if not len(self.given):
            return self.layout.offset
        return self.layout.offset + self.given_design @ values[self.layout.effects.start + self.given]

    def shares(self) -> list[Share]:
        """Those of P. Fields, and effects that `covu` joins to residuals, have a part only in `unit_precisions`."""
        model, order = self.layout.model, self.layout.design.shape[1]
        joined = [at for c, at in model.effect_slices.items() if c not in model.plain_components]
        units = (
            Share.of(sparse.eye_array(at.stop - at.start), model.zero_cell + 1, at.start, at.start) for at in joined
        )
        return [
            share.among(self.unknowns, order) for share in (*self.layout.prior_shares(model.plain_components), *units)
        ]

    def precisions(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Give those of a draw, and how far log|P| there falls short of its value at `unit_precisions`."""
        layout, precisions, log_det = self.layout, self.layout.precisions(1), 0.0
        for component in layout.model.plain_components:
            inverse, own = inverse_and_log_det(layout.matrix_of(component, values[layout.covariances]))
            layout.matrix_of(component, precisions)[:], log_det = inverse, log_det + component.rank * own
        return precisions, log_det

    def unit_precisions(self) -> np.ndarray:
        """Those at which every matrix is an identity."""
        precisions = self.layout.precisions(1)
        for component in self.layout.model.random_components:
            np.fill_diagonal(self.layout.matrix_of(component, precisions), 1.0)
        precisions[-1] = 1.0
        return precisions


def with_groups(model: Model) -> list[Component]:
    """The random components that have genetic groups."""
    return [component for component in model.random_components if component.rank < component.levels]


def _group_shares(component: Component, variant: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Find the levels that are genetic groups, and each level's prior mean as weights on those."""
    root = component.root(variant)
    groups = np.flatnonzero(is_group := np.diff(root.indptr) == 0)
    system = sparse.csc_array(root + sparse.diags_array(1.0 * is_group))
    shares = sparse.linalg.spsolve(system, indicators(groups, component.levels).T.toarray())
    return groups, sparse.csr_array(shares.reshape(-1, len(groups)))


def inverse_and_log_det(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """Invert one positive definite matrix or many, and sum the logs of their determinants. Failure gives NaN."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, float(np.log(matrices).sum())
    try:
        root = np.linalg.cholesky(matrices)
        return np.linalg.inv(matrices), float(2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum())
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan), np.nan
