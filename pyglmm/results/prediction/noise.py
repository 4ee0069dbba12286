"""Effects that a prediction averages over: their covariances, and fresh draws of them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.linalg.sparse import row_kronecker
from pyglmm.model.families.quadrature import roots
from pyglmm.relatedness import Relationship
from pyglmm.results.posterior import AnyTerm
from pyglmm.results.prediction.kriging import FieldEffects


@dataclass(frozen=True, eq=False)
class Noise:
    """Effects with covariance Σ ⊗ A that are averaged over."""

    term: AnyTerm
    design: sparse.csr_array  # records × (columns × levels)
    cells: np.ndarray  # where Σ is among a draw's values
    relationship: Relationship | None = None
    field: FieldEffects | None = None  # in which the traits of a row are on one level or else independent

    def weights(self, first: np.ndarray, second: np.ndarray, values: int) -> sparse.csr_array:
        """Express the covariance of each pair of records as weights on a draw's values, so that draws cost little."""
        products, width = row_kronecker(self.design[first], self.design[second]).tocoo(), self.design.shape[1]
        (i, j), (left, right) = np.divmod(np.divmod(products.col, width), width // len(self.cells))
        related = self.relationship.entries(left, right) if self.relationship else left == right
        cells = self.field.covariance_cells(i, j, left) if self.field else self.cells[i, j]
        return sparse.csr_array((products.data * related, (products.row, cells)), (len(first), values))

    def draw(self, values: np.ndarray, variant: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the effects afresh, on the tree `variant` if there are several, and give what they add to each row."""
        size, related = len(self.cells), self.relationship
        effects = rng.standard_normal((len(related.is_group) if related else self.design.shape[1] // size, size))
        if related:
            effects = related.pass_down(effects * ~related.is_group[:, None], variant)
        if self.field:
            effects = self.field.correlate(values, variant, effects)
        matrix = values[self.cells]
        sd = np.sqrt(matrix.diagonal())
        if np.count_nonzero(matrix) > size:
            effects = effects @ roots((matrix / np.outer(sd, sd))[None])[0].T
        return self.design @ (effects * sd).T.ravel()
