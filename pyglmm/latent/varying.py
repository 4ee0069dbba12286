"""A design whose entries are constants times unknown multipliers: θ of `theta_scale`, or the indicators of `me`."""

import numpy as np
from scipy import sparse

from pyglmm.model.structural import Categories, Scaled


class VaryingDesign:
    """`owners` has the multiplier of each of the design's entries. Multiplier 0 is always 1."""

    def __init__(self, design: sparse.csr_array, records: np.ndarray, variation: Scaled | Categories) -> None:
        """`records` says which of the model's records each row of the design is."""
        self.design, record = design, records[np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))]
        if isinstance(variation, Scaled):
            self.owners, self.start = 1 * (variation.records[record] & variation.columns[design.indices]), np.ones(2)
        else:
            category = np.append(variation.category, 0)[np.minimum(design.indices, len(variation.category))]
            self.owners = np.where(category > 0, variation.group[record] * variation.chances.shape[1] + category, 0)
            self.start = np.column_stack([np.ones(len(variation.chances)), variation.chances[:, 1:]]).ravel()

    def like_design(self, values: np.ndarray) -> sparse.csr_array:
        """Make a matrix that has these values in the places of the design's."""
        return sparse.csr_array((values, self.design.indices, self.design.indptr), self.design.shape)
