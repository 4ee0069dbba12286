"""What a term of the precision has to define.

A term is some rows e = z - W x, where x is the unknowns. The rows are normal with mean 0 and a precision matrix Ω,
which is a fixed linear function of the term's coefficients. The term adds WᵀΩW to the matrix C of the equations, WᵀΩz
to their right-hand side b, and zᵀΩz to the sum of squares. All three are linear in the coefficients, so the records
enter only when z changes, and not each time that a parameter does.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Vector
from pyglmm.latent.state import State
from pyglmm.linalg.equations import Share

BYTES_PER_ENTRY = 100  # of the equations, while they are set up


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns of the equations: the effects that are free, and then any that only the terms know of."""

    free: np.ndarray  # for each element of θ, whether it is an unknown. The others are held, and move into z
    order: int

    @cached_property
    def places(self) -> np.ndarray:
        """The places in θ of the free effects."""
        return np.flatnonzero(self.free)

    def columns(self, design: sparse.csr_array) -> sparse.csr_array:
        """Take a design with a column for each element of θ to one with a column for each unknown."""
        kept = design if self.free.all() else design[:, self.places]
        return sparse.csr_array((kept.data, kept.indices, kept.indptr), (kept.shape[0], self.order))

    def held_columns(self, design: sparse.csr_array) -> sparse.csr_array:
        """Empty a design's columns for the free effects."""
        return sparse.csr_array(design @ sparse.diags_array(1.0 - self.free))

    def restrict(self, share: Share) -> Share:
        """Take a share of the equations of all of θ to its part in those of the unknowns."""
        return share if self.free.all() else share.among(self.places, len(self.free))


class PrecisionTerm(ABC):
    """Chains share a term. Its `bind` methods make the calls with which one chain works on its own arrays."""

    count: int  # of its coefficients
    rows: int = 0  # that `bind_data` reads
    # WᵀΩz is a sum of products of a weight and a coefficient. These give each product's row of b and its coefficient.
    shift_rows: np.ndarray = np.zeros(0, int)
    shift_sources: np.ndarray = np.zeros(0, int)

    @abstractmethod
    def shares(self, first: int) -> Iterator[Share]:
        """Give WᵀΩW, for coefficients that start at the place `first` among those of all the terms."""

    def bind_coefficients(self, state: State, coefficients: Vector, log_det: Vector) -> list[Call]:
        """Make the calls that set the coefficients from the state's matrices, and `log_det[0]` to log|Ω⁻¹|."""
        return []

    def bind_data(self, state: State, weights: Vector, squares: Vector) -> list[Call]:
        """Make the calls that find z from the state, and set the weights of WᵀΩz and each coefficient's in zᵀΩz."""
        return []

    def bind_gradient(
        self, state: State, coefficients: Vector, by_coefficients: Vector, by_covariances: Vector
    ) -> list[Call]:
        """Make the calls that take a gradient by the coefficients back to the matrices, with that of -log|Ω⁻¹| / 2."""
        return []
