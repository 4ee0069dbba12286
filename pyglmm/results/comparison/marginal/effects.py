"""Which effects are integrated out, and what the others add to the linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.latent.layout import Layout
from pyglmm.linalg.sparse import indicators
from pyglmm.model.model import Component, Model


@dataclass(frozen=True, eq=False)
class IntegratedEffects:
    layout: Layout
    free: np.ndarray  # for each element of θ, whether it is integrated out
    given: np.ndarray  # the places in θ of the others
    given_design: sparse.csr_array  # records × the others

    @classmethod
    def all(cls, layout: Layout) -> "IntegratedEffects":
        return cls(layout, np.ones(layout.design.shape[1], bool), np.arange(0), layout.design[:, :0])

    @classmethod
    def random(cls, layout: Layout) -> "IntegratedEffects":
        """Integrate out the random effects. The fixed effects are given, and so are the means of genetic groups."""
        model, fixed = layout.model, len(layout.centre)
        given, designs = [np.arange(fixed)], [layout.design[:, :fixed]]
        for component in with_groups(model):
            place = model.effect_slices[component]
            groups, shares = _group_shares(component, layout.variant)
            given.append(place.start + (component.levels * np.arange(component.size)[:, None] + groups).ravel())
            designs.append(layout.design[:, place] @ sparse.block_diag([shares] * component.size))
        free = ~np.isin(np.arange(layout.design.shape[1]), places := np.concatenate(given))
        return cls(layout, free, places, sparse.hstack(designs, format="csr"))

    def offset(self, values: np.ndarray) -> np.ndarray:
        if not len(self.given):
            return self.layout.offset
        return self.layout.offset + self.given_design @ values[self.layout.effects.start + self.given]


def with_groups(model: Model) -> list[Component]:
    """The random components that have genetic groups."""
    return [component for component in model.random_components if component.has_groups]


def _group_shares(component: Component, variant: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Find the levels that are genetic groups, and each level's prior mean as weights on those."""
    root = component.root(variant)
    groups = np.flatnonzero(is_group := np.diff(root.indptr) == 0)
    system = sparse.csc_array(root + sparse.diags_array(1.0 * is_group))
    shares = sparse.linalg.spsolve(system, indicators(groups, component.levels).T.toarray())
    return groups, sparse.csr_array(shares.reshape(-1, len(groups)))
