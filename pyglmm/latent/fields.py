"""Where the values of a field are: among the effects, in the records, or nowhere else."""

from dataclasses import dataclass, replace

import numpy as np

from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, Model


@dataclass(frozen=True, eq=False)
class FieldCells:
    """The cells of a component that is a field: its levels, once for each row of Σ.

    A random term's cells are effects. A residual's are the residuals of Gaussian records, or effects that other records
    carry, or else hidden. Each array has a place for each cell, or -1.
    """

    component: Component
    effects: np.ndarray  # in θ
    observed: np.ndarray  # of a record with a Gaussian response
    missing: np.ndarray  # of a record with no response

    @classmethod
    def of(cls, model: Model, component: Component, record_places: np.ndarray) -> "FieldCells":
        """`record_places` says where each of the model's records is in the layout."""
        effects, observed, missing = np.full((3, component.size * component.levels), -1)
        if component.located:
            effects[:] = np.r_[model.effect_slices[component]]
        else:
            holders = component.design.tocoo()
            kind, carried = model.responses.kind[holders.row], model.carried_residuals[holders.row]
            effects[holders.col] = carried
            observed[holders.col] = np.where(kind == Kind.OBSERVED, record_places[holders.row], -1)
            missing[holders.col] = np.where(kind == Kind.MISSING, record_places[holders.row], -1)
        return cls(component, effects, observed, missing)

    @property
    def hidden(self) -> np.ndarray:
        """The cells that are neither effects nor observed. The equations integrate them out."""
        return np.flatnonzero((self.effects < 0) & (self.observed < 0))

    def unobserved(self) -> "FieldCells":
        """Give these cells as they would be if no Gaussian response had been observed."""
        return replace(self, observed=np.full_like(self.observed, -1))
